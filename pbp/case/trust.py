"""Whether the Python of a user's equation may run, and naming it before it does.

A keyword, a flag or a variable may forbid it. Looking at a saved state runs only files that this
user has run before, as a record of their contents tells, unless the user asks for more.
"""

import os
import site
import sys
import threading
import weakref
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import platformdirs

from pbp.equations.user.edits import Code
from pbp.errors import InputError
from pbp.names import printable
from pbp.ownership import is_own_folder
from pbp.parallel.launcher import launched_as

NO_CODE_VARIABLE = "PBP_NO_CODE"
_MEANS_UNSET = ("", "0", "false", "no", "off")

_refusal: ContextVar[str | None] = ContextVar("refusal", default=None)
#: None unless a saved state is being looked at, and then whether the user has asked for its code.
_is_asked_for: ContextVar[bool | None] = ContextVar("is_asked_for", default=None)
_named: set[tuple[str, Code | None]] = set()
_run_here: set[str] = set()  # which holds even if the record cannot be written
_hashed: weakref.WeakSet[ModuleType] = weakref.WeakSet()
_helper_folders: dict[str, str] = {}  # of the modules that were imported from beside a file


@contextmanager
def code_allowed(allowed: bool, otherwise: str = "run_code=False forbids it") -> Iterator[None]:
    """A block cannot allow what an outer one has forbidden."""
    token = _refusal.set(_refusal.get() or (None if allowed else otherwise))
    try:
        yield
    finally:
        _refusal.reset(token)


@contextmanager
def looking(run_code: bool | None) -> Iterator[None]:
    """At a saved state. With None, its code runs if it is trusted or an outer block asks for it."""
    token = _is_asked_for.set(bool(run_code or _is_asked_for.get()))
    try:
        with code_allowed(run_code is None or run_code):
            yield
    finally:
        _is_asked_for.reset(token)


def needs_trust() -> bool:
    """Whether only code that this user has run before may run."""
    return _is_asked_for.get() is False


def refusal() -> str | None:
    """Why no file may be run and no module imported for an equation, if that is so."""
    if os.environ.get(NO_CODE_VARIABLE, "").strip().lower() not in _MEANS_UNSET:
        return f"{NO_CODE_VARIABLE} forbids it"
    return _refusal.get()


def require_permission(what: str) -> None:
    if reason := refusal():
        raise InputError(f"{printable(what)} would have to be run as Python, and {reason}")


def announce(code: Code | None, module: str = "", speaks: bool | None = None) -> None:
    """Name what is about to run, once per content. By default the job's first rank speaks."""
    if (module, code) in _named:
        return
    _named.add((module, code))
    if not (launched_as()[0] == 0 if speaks is None else speaks):
        return
    file = printable(code.file) if code else "no file found"
    if module:
        action = f"importing the equation's module {module} ({file})"
    else:
        action = f"running the equation's file {file}"
    with suppress(OSError):  # a closed terminal is no reason to fail
        print(f"pbp: {action}", file=sys.stderr, flush=True)


def _record_folder() -> Path:
    return platformdirs.user_state_path("pbp") / "trusted"


def _has_run(code: Code) -> bool:
    folder = _record_folder()
    return code.sha256 in _run_here or (is_own_folder(folder) and (folder / code.sha256).exists())


def _remember(code: Code | None) -> None:
    if code is None or _has_run(code):
        return
    _run_here.add(code.sha256)
    with suppress(OSError):
        _record_folder().mkdir(mode=0o700, parents=True, exist_ok=True)
        (_record_folder() / code.sha256).touch()


def require_trust(code: Code | None, what: str = "") -> None:
    """`what` names Python that has no file to read."""
    if needs_trust() and not (code and _has_run(code)):
        raise InputError(
            f"{printable(code.file if code else what)} would have to be run as Python, and you "
            "have never run a file with these contents; if you trust it, give run_code=True or "
            "--run-code"
        )


def admit(code: Code | None, what: str = "") -> None:
    """Call this before the code runs."""
    require_trust(code, what)
    _remember(code)


class _AdmittingLoader(SourceFileLoader):
    """Runs the very bytes that it has checked, and never bytecode that lies beside them."""

    def get_code(self, fullname: str) -> CodeType:
        source = self.get_data(self.path)
        admit(Code.of_source(Path(self.path), source))
        return compile(source, self.path, "exec", dont_inherit=True)

    def exec_module(self, module: ModuleType) -> None:
        _hashed.add(module)
        super().exec_module(module)


def _root(spec: ModuleSpec | None) -> str | None:
    """The folder in which a top-level module or package lies."""
    file = spec.origin if spec and spec.has_location else None
    place = spec and next(iter(spec.submodule_search_locations or ()), file)
    return os.path.realpath(os.path.dirname(place)) if place else None


def _lies_in(folders: Collection[str | None], module: ModuleType | None) -> bool:
    root = _root(getattr(module, "__spec__", None))
    return root is not None and root in folders


def _site_folders() -> set[str]:
    return set(map(os.path.realpath, [*site.getsitepackages(), site.getusersitepackages()]))


def first_spec(name: str, path: Sequence[str] | None) -> ModuleSpec | None:
    finders = [f for f in sys.meta_path if hasattr(f, "find_spec") and type(f) is not _Gate]
    return next(filter(None, (finder.find_spec(name, path) for finder in finders)), None)


class _Gate:
    """Within its block, an import hook for the uninstalled modules that come with an equation."""

    def __init__(self, folder: str | None, package: str) -> None:
        self._installed = set(map(os.path.realpath, sys.path)) - {folder} | _site_folders()
        self._folders = {folder, *_helper_folders.values()} - self._installed
        self._thread = threading.get_ident()
        self._package = package
        #: The folder of each top-level module that has come along.
        self._helpers: dict[str, str] = {}

    def _is_guarded(self, name: str) -> bool:
        top = name.partition(".")[0]
        if name == top and (root := _root(PathFinder.find_spec(name))):
            self._helpers.update({} if root in self._installed else {top: root})
        # A part of a package that was imported before has not been admitted with it.
        is_part = top != "pbp" and _lies_in(self._folders, sys.modules.get(top))
        return is_part or top == self._package or top in self._helpers

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        if threading.get_ident() != self._thread or not self._is_guarded(name):
            return None
        spec = first_spec(name, path)
        if spec and spec.origin and isinstance(spec.loader, SourceFileLoader):
            spec.loader = _AdmittingLoader(name, spec.origin)
        elif spec and spec.origin:  # a compiled module, or one in an archive
            admit(Code.of_file(spec.origin), spec.origin)
        return spec

    def __enter__(self) -> None:
        sys.meta_path.insert(0, self)

    def __exit__(self, *_: object) -> None:
        sys.meta_path.remove(self)
        if not self._package:
            _helper_folders.update(self._helpers)


def admitting_helpers(file: Path) -> _Gate:
    """While the file is run, each module that it brings along has to be admitted too."""
    folder = str(file.resolve().parent)
    for helper, home in list(_helper_folders.items()):
        if home != folder and PathFinder.find_spec(helper, [folder]):  # another project's
            del _helper_folders[helper]
            for name in [name for name in list(sys.modules) if name.partition(".")[0] == helper]:
                del sys.modules[name]
    return _Gate(folder, "")


def admitting_package(module: str) -> _Gate:
    """The same while a module is imported, for its whole package and for what lies beside that."""
    package = module.partition(".")[0]
    return _Gate(_root(PathFinder.find_spec(package)), package)


def remember_imported(equation_class: type) -> None:
    """A script may itself have imported the class's module, or those that lie beside it."""
    module = sys.modules.get(equation_class.__module__)
    file = getattr(module, "__file__", None)
    if needs_trust() or not (module and file) or module in _hashed or module.__name__ == "__main__":
        return
    package = module.__name__.partition(".")[0]
    root = _root(getattr(sys.modules.get(package), "__spec__", None)) or os.path.dirname(file)
    folders = {root} - _site_folders()
    modules = {name: each for name, each in sys.modules.copy().items() if type(each) is ModuleType}
    beside = {name for name, each in modules.items() if "." not in name and _lies_in(folders, each)}
    wanted = {package, *beside} - {"__main__", "pbp"}
    for name, each in modules.items():
        if name.partition(".")[0] in wanted and each not in _hashed:
            _hashed.add(each)  # once, since later contents are not those that were run
            if each.__spec__:  # else it is an equation's file, which has been admitted
                _remember(Code.of_file(each.__spec__.origin))
