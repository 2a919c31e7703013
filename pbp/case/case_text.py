"""A case before it is validated, which may run the file of its equation."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pbp.case.equation import PendingCode, pending_code
from pbp.case.overrides import parse_override, with_value
from pbp.case.text import find_case, parse_toml, read_text
from pbp.errors import InputError
from pbp.inputs.keys import Key
from pbp.names import match


@dataclass(frozen=True)
class CaseText:
    text: str
    #: What messages call it.
    origin: str
    name: str
    folder: Path = Path()
    changes: Sequence[tuple[Key, Any]] = ()

    @classmethod
    def read(cls, source: str | os.PathLike[str], overrides: Sequence[str] = ()) -> "CaseText":
        path = find_case(source)
        changes = [parse_override(override) for override in overrides]
        return cls(read_text(path), str(path), path.stem, path.parent, changes)

    def pending_code(self) -> PendingCode | None:
        """What validating the case will run. Mistakes are left for the validation to name."""
        with suppress(InputError):
            tables = parse_toml(self.text, self.origin)
            for key, value in self.changes:
                tables = with_value(tables, key, value)
            return pending_code(tables.get(match("equation", tables) or ""), self.folder)
        return None
