"""The record of the Python files that this user has run, by their contents.

Looking at a saved state runs only those, unless the user asks for more.
"""

import os
import site
import sys
import threading
import weakref
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType

import platformdirs

from pbp.case.permission import needs_trust
from pbp.equations.code import Code, printable
from pbp.errors import InputError
from pbp.ownership import is_own_folder

_PACKAGE = __name__.partition(".")[0]

_run_here: set[str] = set()  # which holds even if the record cannot be written
_hashed: weakref.WeakSet[ModuleType] = weakref.WeakSet()
_helper_folders: dict[str, str] = {}  # of the modules that were imported from beside a file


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


class _Gate:
    """An import hook for the modules that come with an equation and are not installed."""

    def __init__(self, folder: str | None, package: str) -> None:
        self._installed = set(map(os.path.realpath, sys.path)) - {folder} | _site_folders()
        self._folders = {folder, *_helper_folders.values()} - self._installed
        self._thread = threading.get_ident()
        self._package = package
        #: The folder of each top-level module that has come along.
        self.helpers: dict[str, str] = {}

    def _is_guarded(self, name: str) -> bool:
        top = name.partition(".")[0]
        if name == top and (root := _root(PathFinder.find_spec(name))):
            self.helpers.update({} if root in self._installed else {top: root})
        # A part of a package that was imported before has not been admitted with it.
        is_part = top != _PACKAGE and _lies_in(self._folders, sys.modules.get(top))
        return is_part or top == self._package or top in self.helpers

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if threading.get_ident() != self._thread or not self._is_guarded(name):
            return None
        others = (f for f in sys.meta_path if hasattr(f, "find_spec") and type(f) is not _Gate)
        spec = next(filter(None, (finder.find_spec(name, path, target) for finder in others)), None)
        if spec and spec.origin and isinstance(spec.loader, SourceFileLoader):
            spec.loader = _AdmittingLoader(name, spec.origin)
        elif spec and spec.origin:  # a compiled module, or one in an archive
            admit(Code.of_file(spec.origin), spec.origin)
        return spec


@contextmanager
def _behind(gate: _Gate) -> Iterator[None]:
    sys.meta_path.insert(0, gate)
    try:
        yield
    finally:
        sys.meta_path.remove(gate)


@contextmanager
def admitting_helpers(file: Path) -> Iterator[None]:
    """While the file is run, each module that it brings along has to be admitted too."""
    folder = str(file.resolve().parent)
    for helper, home in list(_helper_folders.items()):
        if home != folder and PathFinder.find_spec(helper, [folder]):  # another project's
            del _helper_folders[helper]
            for name in [name for name in list(sys.modules) if name.partition(".")[0] == helper]:
                del sys.modules[name]
    gate = _Gate(folder, "")
    try:
        with _behind(gate):
            yield
    finally:
        _helper_folders.update(gate.helpers)


@contextmanager
def admitting_package(module: str) -> Iterator[None]:
    """The same while a module is imported, for its whole package and for what lies beside that."""
    package = module.partition(".")[0]
    with _behind(_Gate(_root(PathFinder.find_spec(package)), package)):
        yield


def remember_imported(equation_class: type) -> None:
    """A script may itself have imported the class's module, or those that lie beside it."""
    module = sys.modules.get(equation_class.__module__)
    file = getattr(module, "__file__", None)
    if (
        needs_trust()
        or not module
        or not file
        or module in _hashed
        or module.__name__ == "__main__"
    ):
        return
    package = module.__name__.partition(".")[0]
    root = _root(getattr(sys.modules.get(package), "__spec__", None)) or os.path.dirname(file)
    folders = {root} - _site_folders()
    modules = {name: each for name, each in sys.modules.copy().items() if type(each) is ModuleType}
    beside = {name for name, each in modules.items() if "." not in name and _lies_in(folders, each)}
    wanted = {package, *beside} - {"__main__", _PACKAGE}
    for name, each in modules.items():
        if name.partition(".")[0] in wanted and each not in _hashed:
            _hashed.add(each)  # once, since later contents are not those that were run
            if each.__spec__:  # else it is an equation's file, which has been admitted
                _remember(Code.of_file(each.__spec__.origin))
