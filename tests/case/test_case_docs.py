"""The reference names every key, choice, function and limit of the case file."""

import re

import pytest
from support import paths

from pbp import Equation
from pbp.case import text
from pbp.case.case import SECTIONS
from pbp.case.equation_section import EQUATION_KEYS
from pbp.equations import BUILT_IN
from pbp.inputs import expression, formula, sections
from pbp.mesh.cells import SIDES
from pbp.method.decomposition import KINDS
from pbp.method.integrators import INTEGRATORS
from pbp.method.step_rules import RULES
from pbp.solver.assembly import COMPONENT_SECTIONS
from pbp.solver.boundaries import section as boundary
from pbp.solver.dg.numerical_fluxes import FLUXES
from pbp.solver.limiters import SHOCK_LIMITERS

REFERENCE = paths.ROOT / "docs/reference"
PAGE = (REFERENCE / "case-file.md").read_text("utf-8")


def named_in(markdown):
    return set(re.findall(r'`[\["]?([\w-]+)[\]"]?[`(]', markdown))


def keys_of(section):
    return [key for key, home in sections.KEY_HOMES.items() if home == section]


def equation_names():
    for name, system in BUILT_IN.items():
        yield from (name, *vars(system).get("__annotations__", ()))
        yield from (*system.conserved, *system.primitive)


NAMES = {
    "equation": [*EQUATION_KEYS, *equation_names()],
    "mesh": keys_of("mesh"),
    "scheme": [
        *keys_of("scheme"),
        *KINDS,
        *FLUXES,
        *SHOCK_LIMITERS,
    ],
    "time": [*keys_of("time"), *INTEGRATORS, *RULES],
    "boundary": ["default", *SIDES, *boundary.KINDS, *boundary.PATCH_KEYS],
    "output": keys_of("output"),
    **{name: term.keys for name, term in COMPONENT_SECTIONS.items() if term.keys},
}


@pytest.mark.parametrize("section", NAMES)
def test_every_key_is_documented_under_its_section(section):
    (part,) = [part for part in PAGE.split("\n## ") if f"[{section}]" in part.partition("\n")[0]]
    assert set(NAMES[section]) - named_in(part) == set()


def test_every_function_of_formulas_is_documented():
    functions = {name.replace("arc", "a") for name in expression.FUNCTIONS}
    assert functions - named_in((REFERENCE / "formulas.md").read_text("utf-8")) == set()


def test_every_section_and_limit_is_documented():
    assert set(SECTIONS) - named_in(PAGE) == set()
    limits = [expression.MAX_LENGTH, expression.MAX_NESTING, expression.MAX_TERMS]
    for limit in [*limits, text.MAX_FILE_BYTES, formula.MAX_CONSTANTS]:
        assert f"| {limit:,} " in PAGE


def test_every_member_of_an_equation_is_documented():
    members = {name for name in vars(Equation) if not name.startswith("_")}
    assert members - named_in((REFERENCE / "equation.md").read_text("utf-8")) == set()
