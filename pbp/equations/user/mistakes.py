"""Pointing at a mistake in a user's Python: the line of an exception, or a misspelt member."""

import inspect
import linecache
import re
import traceback
import typing
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from types import CodeType, FunctionType
from typing import Any

from pbp.equations.contract import Equation
from pbp.equations.extensions import Nonconservative
from pbp.equations.parameters import MisplacedFieldError
from pbp.errors import InputError, PbpError
from pbp.names import nearest, shorten

_BRANCH_HINT = "a state holds many values at once: use np.where for if, np.maximum for max"
_SCALAR_HINT = "a state holds many values at once: use NumPy's functions, not those of math"
_LIKENESS = 0.75
_FILLERS = r"get|calc|compute|eval|max|terms?|function|func|fn|variables|vars|names|fields"

# Each member, with what other solvers call it.
_METHODS = {
    "check": ("validate",),
    "flux": ("fluxes", "physical_flux"),
    "wave_speed": ("speed", "abs_speed", "spectral_radius"),
    "to_primitive": ("cons2prim", "to_prim", "from_conserved", "conserved_to_primitive"),
    "to_conserved": ("prim2cons", "to_cons", "from_primitive", "primitive_to_conserved"),
    "signal_speeds": (),
    "contact_jumps": (),
    "characteristics": (),
    "magnitudes": (),
    "wave_speed_terms": (),
    "isotropic_stress": (),
    "gravity_source": (),
    "diffusive_flux": ("viscous_flux", "diffusion_flux"),
    "source": ("src", "rhs", "forcing"),
}
_NONCONSERVATIVE: dict[str, tuple[str, ...]] = dict.fromkeys(
    ["volume_flux", "volume_terms", "face_states", "face_terms"], ()
)
_NAME_LISTS = {
    "conserved": ("conservative", "variables"),
    "primitive": (),
    "vectors": (),
    "positive": (),
    "non_negative": (),
}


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
        if isinstance(member, FunctionType) and not _is_built_in(member)
    }


def _explain(error: BaseException) -> str:
    text = str(error)
    if "truth value" in text:
        text = _BRANCH_HINT
    elif "to Python scalars" in text or "must be real number" in text:
        text = _SCALAR_HINT
    return f"{type(error).__name__}: {text}"


@contextmanager
def blame_files(files: set[str]) -> Iterator[None]:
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


def blame_user(owner: Any) -> AbstractContextManager[None]:
    """Turn an exception that passes through the user's class or function into an InputError."""
    return blame_files(_files_of(owner))


def misspelt_members(equation_class: type[Equation]) -> list[str]:
    """A sentence on each member that was likely meant to be one of the contract's."""
    classes = [cls for cls in equation_class.__mro__[:-1] if not _is_built_in(cls)]
    accounted_for = {*dir(Equation), *_METHODS, "greatest_diffusivity", *_names_in_use(classes)}
    accounted_for.update(*(dir(cls) for cls in equation_class.__mro__ if _is_built_in(cls)))
    defined: set[str] = set()
    sentences = []
    for cls in classes:
        defined.update(vars(cls))
        # A copy: since Python 3.14, reading a class's annotations adds an attribute to it.
        for name, member in vars(cls).copy().items():
            if name in accounted_for or name.startswith("_") or _is_parameter(cls, name):
                continue
            if name in _NONCONSERVATIVE and inspect.isroutine(member):
                sentences.append(
                    f"{cls.__name__}.{name} is never used; derive from pbp.Nonconservative."
                )
            meant = _likely_meaning(name, member, issubclass(cls, Nonconservative))
            if meant and meant not in defined:
                sentences.append(
                    f"{cls.__name__}.{shorten(name)} is never used; did you mean {meant!r}?"
                )
    return sentences


def spelling_note(equation_class: type[Equation]) -> str:
    """The end of a message about a mistake that a misspelt member may have caused."""
    return "".join(f" ({sentence})" for sentence in misspelt_members(equation_class))


def built_in_base(equation_class: type[Equation]) -> type[Equation]:
    return next(filter(_is_built_in, equation_class.__mro__))


def is_undeclared(equation_class: type[Equation], name: str) -> bool:
    """Whether it is neither a parameter of the built-in base, nor given a value by a subclass."""
    base = built_in_base(equation_class)
    own = [cls for cls in equation_class.__mro__ if cls not in base.__mro__]
    is_parameter = name in typing.get_type_hints(base) and hasattr(base, name)
    return not is_parameter and not any(name in vars(cls) for cls in own)


def _is_built_in(owner: type | FunctionType) -> bool:
    return (owner.__module__ or "").partition(".")[0] == "pbp"


def _is_parameter(cls: type, name: str) -> bool:
    annotations = inspect.get_annotations(cls)
    return name in annotations and "ClassVar" not in str(annotations[name])


def _names_in_use(classes: list[type]) -> Iterator[str]:
    """What the classes' own code refers to: their helpers."""
    members = [member for cls in classes for member in vars(cls).values()]
    functions = [getattr(member, "fget", getattr(member, "__func__", member)) for member in members]
    codes = [function.__code__ for function in functions if inspect.isfunction(function)]
    for code in codes:  # grows by nested functions and comprehensions
        codes.extend(inner for inner in code.co_consts if isinstance(inner, CodeType))
        yield from code.co_names


def _likely_meaning(name: str, member: Any, is_nonconservative: bool) -> str | None:
    entries = member if isinstance(member, tuple | list | set) else [member]
    if inspect.isroutine(member):
        candidates = {**_METHODS, **(_NONCONSERVATIVE if is_nonconservative else {})}
    elif entries and all(isinstance(entry, str) for entry in entries):
        candidates = _NAME_LISTS
    else:
        return None
    meanings = {alias: meant for meant, aliases in candidates.items() for alias in aliases}
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower().split("_")
    core = "_".join(word for word in words if not re.fullmatch(_FILLERS, word))
    for form in ("_".join(words), core):
        if meant := meanings.get(form) or nearest(form, candidates, _LIKENESS):
            return meant
    return None
