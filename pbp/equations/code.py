"""Which file defines a user's equation, and whether it has been edited. Runs nothing."""

import hashlib
import os
import sys
import weakref
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any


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
                with open(file, "rb") as stream:
                    digest = hashlib.file_digest(stream, "sha256")
                return cls(os.path.realpath(file), digest.hexdigest())
        return None

    @classmethod
    def from_record(cls, record: Any) -> "Code | None":
        """The entry in a snapshot, which an older one lacks."""
        if isinstance(record, Mapping) and {"file", "sha256"} <= record.keys():
            return cls(str(record["file"]), str(record["sha256"]))
        return None


_code_by_class: weakref.WeakKeyDictionary[type, Code | None] = weakref.WeakKeyDictionary()


def code_of_class(equation_class: type) -> Code | None:
    """The file of its module when the class was first seen, since an edit does not change it."""
    if equation_class not in _code_by_class:
        module = sys.modules.get(equation_class.__module__)
        _code_by_class[equation_class] = Code.of_file(getattr(module, "__file__", None))
    return _code_by_class[equation_class]


def code_of_module(name: str) -> Code | None:
    """What an import would run. `importlib.util.find_spec` would import the packages above it."""
    parts, folders, spec = name.split("."), None, None
    finders = [finder for finder in sys.meta_path if hasattr(finder, "find_spec")]
    with suppress(ImportError, KeyError):  # a namespace package looks for its imported parent
        for depth in range(1, len(parts) + 1):
            prefix = ".".join(parts[:depth])
            specs = (finder.find_spec(prefix, folders) for finder in finders)
            if (spec := next(filter(None, specs), None)) is None:
                return None
            folders = list(spec.submodule_search_locations or ())
        return Code.of_file(spec.origin if spec else None)
    return None


def describe_edit(saved: Code | None, now: Code | None, folder: Path) -> str | None:
    """A warning, if the equation's file is not as it was for a state in this folder."""
    if saved is None or now is None or saved.sha256 == now.sha256:
        return None
    file, before = printable(now.file), printable(saved.file)
    change = "has been edited since" if file == before else f"differs from {before} as it was when"
    return f"the equation's file {file} {change} the state in {folder} was saved"


def printable(text: str) -> str:
    """A snapshot's text must not act on the terminal, or hide the name of a file."""
    return text if text.isprintable() else ascii(text)
