"""`equation.system`: finding the class that it names, which may run a user's Python."""

import hashlib
import importlib
import inspect
import linecache
import os
import sys
import weakref
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import Any

from pbp import shipped
from pbp.case import trust
from pbp.equations import BUILT_IN, Equation
from pbp.equations.user.edits import Code
from pbp.equations.user.mistakes import blame_files, place_of
from pbp.errors import InputError
from pbp.names import match, quote, suggest

_code_by_class: weakref.WeakKeyDictionary[type, Code | None] = weakref.WeakKeyDictionary()


def pending_code(system: str, folder: Path) -> tuple[Code | None, str]:
    """The file that `find_system` will run, and the module if it imports one. Runs nothing."""
    place = system.rpartition(":")[0].strip()
    if path := _file_at(place, folder):
        return Code.of_file(path), ""
    return (_code_of_module(place), place) if _needs_import(place) else (None, "")


def find_system(system: Any, folder: Path) -> tuple[str, type[Equation], Code | None]:
    """A name that finds the class again from any folder, the class, and its file."""
    if isinstance(system, type) and issubclass(system, Equation):
        for built_in, equation_class in BUILT_IN.items():
            if equation_class is system:
                return built_in, system, None
        trust.remember_imported(system)
        return _reference_to(system), system, _code_of_class(system)
    if not isinstance(system, str):
        raise InputError(f"expected a name or a subclass of Equation, not {quote(system)}")
    if name := match(system, BUILT_IN):
        return name, BUILT_IN[name], None
    place, _, class_name = map(str.strip, system.rpartition(":"))
    if not place:
        raise InputError(
            f"unknown name {quote(system)}; {suggest(system, BUILT_IN)} "
            "(your own equation is written 'file.py:Class')"
        )
    if path := _file_at(place, folder):
        module, code = _run_file(path)
        equation_class = _class_in(module, class_name, path)
        is_shipped = path.resolve().parent == shipped.folder()
        system = f"{path.name if is_shipped else path.resolve()}:{class_name}"
    else:
        _import(place)
        equation_class = _newest_class(place, class_name)
        code = _code_of_class(equation_class)
    trust.remember_imported(equation_class)
    return system, equation_class, code


def _file_at(place: str, folder: Path) -> Path | None:
    """None if the place is a module."""
    if not place.lower().endswith(".py"):
        return None
    path = folder / place.replace("\\", "/")
    # A printed copy of a shipped case runs as it is.
    return path if os.path.exists(path) else shipped.equations().get(place, path)


def _run_file(path: Path) -> tuple[ModuleType, Code | None]:
    """Once per content. An import would read the file anew, or take stale bytecode for it."""
    trust.require_permission(str(path))
    try:
        if path.exists() and not path.is_file():  # a pipe or a device may never end
            raise InputError("it is not a regular file")
        source = path.read_bytes()
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
    code = Code.of_source(path, source)
    trust.admit(code)
    trust.announce(code)
    name = "pbp_user_" + hashlib.sha256(os.fsencode(code.file) + source).hexdigest()[:16]
    with trust.admitting_helpers(path):
        return sys.modules.get(name) or _new_module(name, code.file, source), code


def _new_module(name: str, file: str, source: bytes) -> ModuleType:
    linecache.cache.pop(file, None)
    try:
        compiled = compile(source, file, "exec", dont_inherit=True)
    except (SyntaxError, ValueError) as error:
        place = place_of(file, getattr(error, "lineno", None) or 1)
        raise InputError(f"{place}: {type(error).__name__}: {error.args[0]}") from None
    module = sys.modules[name] = ModuleType(name)
    module.__file__ = file
    sys.path.append(os.path.dirname(file))  # for helpers that stand beside the file
    try:
        with blame_files({file}):
            exec(compiled, vars(module))
    except BaseException:
        del sys.modules[name]
        raise
    finally:
        sys.path.remove(os.path.dirname(file))
    return module


def _class_in(module: ModuleType, name: str, path: Path) -> type[Equation]:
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


def _needs_import(module: str) -> bool:
    return module not in sys.modules and all(map(str.isidentifier, module.split(".")))


def _import(module: str) -> None:
    trust.require_permission(f"the module {module}")
    if _needs_import(module):
        code = _code_of_module(module)
        trust.require_trust(code, f"the module {module}")
        trust.announce(code, module)
        with trust.admitting_package(module), suppress(ImportError, RecursionError):
            importlib.import_module(module)


def _newest_class(module: str, name: str) -> type[Equation]:
    """Of that name in this process, so that one inside a function or a notebook is found too."""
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


def _reference_to(equation_class: type[Equation]) -> str:
    """'file.py:Class' where running that file is safe and enough, else 'module:Class'."""
    module = inspect.getmodule(equation_class)
    name = equation_class.__qualname__
    file = getattr(module, "__file__", None)
    stands_alone = module and module.__name__ != "__main__" and not module.__package__
    if file and stands_alone and getattr(module, name, None) is equation_class:
        return f"{Path(file).resolve()}:{name}"
    return f"{equation_class.__module__}:{name}"


def _code_of_class(equation_class: type) -> Code | None:
    """The file of its module when the class was first seen, since an edit does not change it."""
    if equation_class not in _code_by_class:
        module = sys.modules.get(equation_class.__module__)
        _code_by_class[equation_class] = Code.of_file(getattr(module, "__file__", None))
    return _code_by_class[equation_class]


def _code_of_module(name: str) -> Code | None:
    """What an import would run. `importlib.util.find_spec` would import the packages above it."""
    parts, folders, spec = name.split("."), None, None
    with suppress(ImportError, KeyError):  # a namespace package looks for its imported parent
        for depth in range(1, len(parts) + 1):
            if (spec := trust.first_spec(".".join(parts[:depth]), folders)) is None:
                return None
            folders = list(spec.submodule_search_locations or ())
        return Code.of_file(spec.origin if spec else None)
    return None
