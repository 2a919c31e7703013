"""The [constants] section: names for use in formulas."""

import math
import unicodedata
from collections.abc import Collection
from typing import Any

from pbp.errors import InputError
from pbp.inputs.expression import LOGIC_WORDS, Expression
from pbp.inputs.formula import Scope, parse
from pbp.inputs.keys import CaseError, as_table, under
from pbp.names import quote

MAX_CONSTANTS = 200
RESERVED_NAMES = ("x", "y", "z", "t", "dx", "dy", "dz", "pi")


def read_constants(table: Any) -> dict[str, Expression]:
    if len(as_table(table)) > MAX_CONSTANTS:
        raise InputError(f"there may be at most {MAX_CONSTANTS} constants, not {len(table)}")
    constants = {}
    for typed, value in table.items():
        # The parser of formulas normalises names in the same way.
        name = unicodedata.normalize("NFKC", typed.strip()).replace("-", "_")
        with under(typed):
            if not name.isidentifier():
                raise InputError("a name has letters, digits and _, and starts with no digit")
            if name in RESERVED_NAMES or name.lower() in LOGIC_WORDS:
                raise InputError("formulas already use this name; choose another")
            if name in constants:
                raise InputError(
                    f"repeats the constant {quote(name)} in another spelling; keep one"
                )
            # A resolved case has inf for a constant that was "1e999".
            is_infinite = isinstance(value, float) and math.isinf(value)
            constants[name] = parse(str(value).replace("inf", "1e999") if is_infinite else value)
    return constants


def check_constants(scope: Scope) -> None:
    """Find the mistakes in those constants that no formula has used."""
    used = set(scope.used_constants)
    for name in scope.constants:
        if name not in scope.used_constants:
            with under(name):
                scope.formula(name)
    scope.used_constants.intersection_update(used)


def check_unshadowed(scope: Scope, state_names: Collection[str]) -> None:
    """In a source, a name must not stand for both a constant and a part of the state."""
    for name in state_names:
        if name in scope.constants:
            raise CaseError((name,), "is a variable of the state in [source]; choose another name")
