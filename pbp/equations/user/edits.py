"""Whether a user's equation has been edited since a snapshot was saved.

A snapshot keeps the digest of the equation's file, and the law's values at a few states.
"""

import hashlib
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pbp.equations.contract import Equation, as_declared, conserved_components
from pbp.equations.extensions import Nonconservative
from pbp.equations.parameters import Varying, entries, field_slopes, with_unit_fields
from pbp.equations.user.mistakes import blame_user
from pbp.equations.user.own_diffusion import FLUX, has_own_diffusion, own_flux
from pbp.equations.user.own_source import find_own_source
from pbp.names import printable

#: The entry of a snapshot's carry.
SAMPLES = "equation_samples"
_SIZES = np.array([0.11, 0.37, 0.83, 2.9, 31.0])  # saved states depend on these


@dataclass(frozen=True)
class Code:
    """A Python file, as it was at one moment."""

    file: str
    sha256: str

    @classmethod
    def of_source(cls, path: Path, source: bytes) -> "Code":
        return cls(str(path.resolve()), hashlib.sha256(source).hexdigest())

    @classmethod
    def of_file(cls, file: str | Path | None) -> "Code | None":
        """None unless it is a regular file that can be read."""
        with suppress(OSError, ValueError):
            if file and os.path.isfile(file):
                return cls.of_source(Path(file), Path(file).read_bytes())
        return None


def describe_edit(saved: Code | None, now: Code | None, folder: Path) -> str | None:
    """A warning, if the equation's file is not as it was for a state in this folder."""
    if saved is None or now is None or saved.sha256 == now.sha256:
        return None
    file, before = printable(now.file), printable(saved.file)
    change = "has been edited since" if file == before else f"differs from {before} as it was when"
    return f"the equation's file {file} {change} the state in {folder} was saved"


def sample_law(equation: Equation) -> dict[str, list[float]]:
    """By the name of the method. The wave speeds are left out: they do not change the solution."""
    equation = as_declared(equation)
    flow, source = with_unit_fields(equation), find_own_source(equation)[0]
    axes = range(flow.dim)
    with blame_user(type(flow)), np.errstate(all="ignore"):
        u = flow.to_conserved([_SIZES / (1 + n) for n in range(len(conserved_components(flow)))])
        results = {"to_conserved": u, "flux": [f for axis in axes for f in flow.flux(u, axis)]}
        results["source"] = source([_SIZES] * flow.dim, _SIZES, u) if source else []
        if has_own_diffusion(flow):
            gradient = [[value / (1 + axis) for axis in axes] for value in u]
            results[FLUX] = [f for axis in axes for f in own_flux(flow, u, gradient, axis)]
        if isinstance(flow, Nonconservative):
            slopes = field_slopes(flow, dict.fromkeys(entries(equation, Varying), 1.0))
            results["volume_terms"] = [n for a in axes for n in flow.volume_terms(u, u, slopes, a)]
    return {
        method: [x for value in values for x in np.nan_to_num(value + 0 * _SIZES).tolist()]
        for method, values in results.items()
    }


def changed_methods(saved: Mapping[str, Sequence[float]] | None, equation: Equation) -> list[str]:
    """Those that give other values than `sample_law` did. None are known without its record."""
    if not saved:
        return []
    now = sample_law(equation)

    def is_same(before: Sequence[float], after: Sequence[float]) -> bool:
        noise = 1e-14 * np.max(np.abs(before), initial=0)
        return len(before) == len(after) and np.allclose(before, after, rtol=1e-10, atol=noise)

    return [name for name, before in saved.items() if not is_same(before, now.get(name, []))]
