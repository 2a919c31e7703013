"""[initial] as a state that another run has saved. The case only names it; the driver opens it."""

import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pbp.equations.contract import Value
from pbp.errors import InputError
from pbp.inputs.fields import is_function
from pbp.inputs.keys import CaseError
from pbp.names import match, quote

FROM = "from"
KEY = f"initial.{FROM}"
_MARK = r"<State [0-9a-f]+>"


def _state_in(value: Any) -> Any:
    """A `State`, or that of a `Result`; else None. Both are defined in the layers above."""
    if hasattr(type(value), "state") and hasattr(value, "summary"):
        value = value.state
    return value if hasattr(type(value), "read_stored") else None


class Origin:
    """It stands where the StateField of [initial] would, but has no values at points."""

    key = KEY
    variables = frozenset[str]()
    depends_on_time = is_formula = False

    def __init__(self, value: Any, folder: Path) -> None:
        self.state, self._folder = _state_in(value), folder
        if self.state is not None:
            self.given = f"<State {self.state.file.fingerprint[:16]}>"
        elif isinstance(value, str | os.PathLike) and str(value).strip() and "\0" not in str(value):
            self.given = os.fspath(value)
        else:
            raise CaseError(
                (FROM,), f"expected the path of a snapshot or an output folder, not {quote(value)}"
            )

    def path(self) -> Path:
        """A relative one starts from the working folder, or else from that of the case file."""
        if re.fullmatch(_MARK, self.given):
            raise InputError("was a State in Python: run this case from its script")
        path = Path(os.path.expanduser(self.given))
        for place in (path.absolute(), self._folder / path):
            if os.path.exists(place):
                return place
        raise InputError(f"{path.absolute()} does not exist")

    def __call__(self, coords: Sequence[Value], t: float = 0.0) -> list[Value]:
        raise InputError(f"{KEY}: this needs initial data that are formulas or functions")

    def checksums(self) -> list[str]:
        return [] if self.state is None else [self.given]

    def resolved(self) -> dict[str, str]:
        return {FROM: self.given}


@dataclass(frozen=True)
class StandIn:
    """Takes an origin's place in the estimates that sample the initial data at points."""

    primitive_at: Callable[[Sequence[Value]], Sequence[Value]]
    key: str = KEY
    depends_on_time: bool = False

    def __call__(self, coords: Sequence[Value], t: float = 0.0) -> list[Value]:
        return list(self.primitive_at(coords))


def read_origin(table: Any, variables: Sequence[str], folder: Path) -> Origin | None:
    """None if [initial] gives the variables themselves."""
    if _state_in(table) is not None:
        return Origin(table, folder)
    if isinstance(table, str | os.PathLike) and not is_function(table):
        raise InputError(f"expected a table of keys, not {quote(table)}; a path goes in {KEY}")
    if not isinstance(table, Mapping) or match(FROM, variables):
        return None
    typed = match(FROM, [key for key in table if isinstance(key, str)])
    if typed is None:
        return None
    for other in table:
        if other != typed:
            raise CaseError((other,), f"cannot stand beside {KEY}, which gives the whole state")
    return Origin(table[typed], folder)
