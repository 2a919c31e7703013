"""Users' own equations: finding the class, and pointing at the line of a mistake in it."""

import hashlib
import inspect
import linecache
import os
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

from pbp.equations.contract import Equation
from pbp.equations.parameters import MisplacedFieldError
from pbp.errors import InputError, PbpError
from pbp.names import quote, suggest

_PACKAGE = __name__.partition(".")[0]
_BRANCH_HINT = "a state holds many values at once: use np.where for if, np.maximum for max"
_SCALAR_HINT = "a state holds many values at once: use NumPy's functions, not those of math"


def place_of(file: str, line: int) -> str:
    return f"{file}, line {line} ({linecache.getline(file, line).strip() or 'no source'})"


def _files_of(owner: Any) -> set[str]:
    """The files outside pbp that hold a function's code, or that of a class and its bases."""
    members = [owner]
    if isinstance(owner, type):
        members = [member for base in owner.__mro__ for member in vars(base).values()]
    return {
        member.__code__.co_filename
        for member in (getattr(member, "__func__", member) for member in members)
        if isinstance(member, FunctionType)
        and (member.__module__ or "").partition(".")[0] != _PACKAGE
    }


def _explain(error: BaseException) -> str:
    text = str(error)
    if "truth value" in text:
        text = _BRANCH_HINT
    elif "to Python scalars" in text or "must be real number" in text:
        text = _SCALAR_HINT
    return f"{type(error).__name__}: {text}"


@contextmanager
def _blame_files(files: set[str]) -> Iterator[None]:
    try:
        yield
    except (PbpError, MemoryError):
        raise
    except Exception as error:
        frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename in files]
        if not frames and isinstance(error, MisplacedFieldError):  # in an inherited method
            raise InputError(str(error)) from error
        if not frames:
            raise
        place = place_of(frames[-1].filename, frames[-1].lineno or 0)
        raise InputError(f"{place}: {_explain(error)}") from error


@contextmanager
def blame_user(owner: Any) -> Iterator[None]:
    """Turn an exception that passes through the user's class or function into an InputError."""
    with _blame_files(_files_of(owner)):
        yield


def read_source(path: Path) -> bytes:
    try:
        if path.exists() and not path.is_file():  # a pipe or a device may never end
            raise InputError("it is not a regular file")
        return path.read_bytes()
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None


def load_class(path: Path, source: bytes, name: str) -> type[Equation]:
    module = _load_module(path, source)
    classes = {
        key: value
        for key, value in vars(module).items()
        if isinstance(value, type) and issubclass(value, Equation) and value is not Equation
    }
    if name in classes:
        return classes[name]
    if hasattr(module, name) or not classes:
        raise InputError(f"{path} has no subclass of pbp.Equation that is called {quote(name)}")
    raise InputError(f"{path} has no class {quote(name)}; {suggest(name, classes)}")


def _load_module(path: Path, source: bytes) -> ModuleType:
    """Run the file, once per content. No bytecode is cached, so an edit is never missed."""
    file = str(path.resolve())
    name = "pbp_user_" + hashlib.sha256(os.fsencode(file) + source).hexdigest()[:16]
    if name in sys.modules:
        return sys.modules[name]
    linecache.cache.pop(file, None)
    try:
        code = compile(source, file, "exec", dont_inherit=True)
    except (SyntaxError, ValueError) as error:
        place = place_of(file, getattr(error, "lineno", None) or 1)
        raise InputError(f"{place}: {type(error).__name__}: {error.args[0]}") from None
    module = sys.modules[name] = ModuleType(name)
    module.__file__ = file
    sys.path.append(os.path.dirname(file))  # for helpers that stand beside the file
    try:
        with _blame_files({file}):
            exec(code, vars(module))
    except BaseException:
        del sys.modules[name]
        raise
    finally:
        sys.path.remove(os.path.dirname(file))
    return module


def reference_to(equation_class: type[Equation]) -> str:
    """'file.py:Class' where running that file is safe and enough, else 'module:Class'."""
    module = inspect.getmodule(equation_class)
    name = equation_class.__qualname__
    file = getattr(module, "__file__", None)
    stands_alone = module and module.__name__ != "__main__" and not module.__package__
    if file and stands_alone and getattr(module, name, None) is equation_class:
        return f"{Path(file).resolve()}:{name}"
    return f"{equation_class.__module__}:{name}"


def needs_import(module: str) -> bool:
    return module not in sys.modules and all(map(str.isidentifier, module.split(".")))


def find_class(module: str, name: str) -> type[Equation]:
    """The newest class of that name in this process."""
    classes = [Equation]
    for known in classes:
        classes.extend(known.__subclasses__())
    for known in reversed(classes):
        if (known.__module__, known.__qualname__) == (module, name):
            return known
    raise InputError(
        f"no equation {quote(name)} is defined in the module {quote(module)}; a class from a "
        "script exists only in that script, so put it in a file and write 'file.py:Class'"
    )
