"""The sections whose keys do not depend on the equation."""

import math
from collections.abc import Iterator, Mapping
from types import MappingProxyType
from typing import Annotated, Any, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    ValidationInfo,
    model_validator,
)

from pbp.digits import told_apart
from pbp.errors import InputError
from pbp.inputs.formula import as_given, parse
from pbp.inputs.keys import CaseError, under
from pbp.inputs.values import Count, Real, Reals, as_list, check_length, one_of, real
from pbp.mesh.cells import AXIS_NAMES, GEOMETRIES, Mesh
from pbp.method.decomposition import KINDS
from pbp.method.integrators import INTEGRATORS
from pbp.method.step_rules import RULES
from pbp.names import match, quote, suggest

PRESETS = ("sharp", "paper")
MOST_SNAPSHOTS = 1_000_000
MOST_LEVELS = 20
MOST_FINEST_CELLS = 2**40  # beyond which exact sums would lose digits
SAME_TIME = 1e-12  # of the largest time of a run

Positive = Annotated[Real, Field(gt=0)]
Counts = Annotated[tuple[Annotated[Count, Field(ge=1)], ...], BeforeValidator(as_list)]


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, defer_build=True)

    def with_defaults(self, **values: Any) -> Self:
        """A copy with these values for the keys that the case leaves out."""
        left_out = values.keys() - self.model_fields_set
        filled = {**dict(self), **{key: values[key] for key in left_out}}
        return self.model_construct(self.model_fields_set, **filled)


def _unresolved_axis(mesh: Mesh) -> str:
    """The first along which round-off would swallow a cell, if any."""
    for axis, *ends, width in zip(AXIS_NAMES, mesh.lower, mesh.upper, mesh.spacing, strict=False):
        if not 4 * math.ulp(max(map(abs, ends))) < width < math.inf:
            return axis
    return ""


class MeshSection(Section):
    lower: Reals
    upper: Reals
    cells: Counts
    ranks: Counts | None = None
    balance: bool | None = None
    geometry: Annotated[str, one_of(*GEOMETRIES)] = "cartesian"
    solid: Any = None  # as it was given; `Case.solid` has it read

    @model_validator(mode="after")
    def _check_shape(self) -> Self:
        per_axis = {name: value for name, value in self if isinstance(value, tuple)}
        lengths = sorted([len(self.lower), len(self.upper), len(self.cells)])
        dim = lengths[1]  # the odd one out is the likely mistake
        if not 1 <= dim <= len(AXIS_NAMES):
            name = next(name for name, entries in per_axis.items() if len(entries) == dim)
            raise CaseError((name,), f"needs 1, 2 or 3 entries, one per axis, not {dim}")
        for name, entries in per_axis.items():
            with under(name):
                check_length(entries, dim)
        unresolved = _unresolved_axis(self.build())
        for axis, lower, upper in zip(AXIS_NAMES, self.lower, self.upper, strict=False):
            span = f"along {axis}, from {' to '.join(told_apart(lower, upper))}"
            if not lower < upper:
                raise CaseError(("upper",), f"must exceed mesh.lower: the domain is empty {span}")
            if axis == unresolved:
                raise CaseError(("cells",), f"floating point cannot resolve these cells {span}")
        self._check_geometry(dim)
        return self

    def _check_geometry(self, dim: int) -> None:
        if self.geometry == "cartesian":
            return
        most, axes = (
            (1, "one axis, the radius")
            if self.geometry == "spherical"
            else (2, "the axes r, or z and r")
        )
        if dim > most:
            raise CaseError(
                ("geometry",), f"{self.geometry} means {axes}, and this mesh has {dim} axes"
            )
        if self.lower[-1] < 0:
            raise CaseError(
                ("lower",),
                f"{AXIS_NAMES[dim - 1]} is the radius of this {self.geometry} mesh, and a radius "
                f"cannot be negative: {self.lower[-1]:g}",
            )

    def build(self) -> Mesh:
        return Mesh(self.lower, self.upper, self.cells, self.geometry)


class RefinementSection(Section):
    levels: Annotated[Count, Field(ge=0, le=MOST_LEVELS)] = 0
    where: Any = None  # as it was given; `Case.refined_region` has it read
    adaptive: bool = True

    @model_validator(mode="after")
    def _check_purpose(self) -> Self:
        if self.model_fields_set and "levels" not in self.model_fields_set:
            raise CaseError(("levels",), "is missing: say how many times a cell may be halved")
        if self.levels and not self.adaptive and self.where is None:
            raise CaseError(("where",), "is missing: with adaptive = false, nothing else refines")
        return self

    def finest(self, mesh: Mesh) -> Mesh:
        finest = mesh.halved(self.levels)
        if self.levels and finest.cell_count > MOST_FINEST_CELLS:
            count = f"{finest.cell_count:.2g} cells, and the limit is {MOST_FINEST_CELLS:.2g}"
            raise CaseError(("levels",), f"the finest level would have room for {count}")
        if axis := _unresolved_axis(finest):
            raise CaseError(("levels",), f"floating point cannot resolve these cells along {axis}")
        return finest


class SchemeSection(Section):
    """A Case has the preset fill in the keys that are empty here."""

    preset: Annotated[str, one_of(*PRESETS)] = "sharp"
    degree: Annotated[Count, Field(ge=1, le=5)] = 2
    decomposition: Annotated[str, one_of(*KINDS)] = "optimal"
    flux: Any = ""  # the solver knows the names of these two
    shock_limiter: Any = ""
    bound_limiter: bool = True


def _step(value: Any, info: ValidationInfo) -> str | float:
    if isinstance(value, str) and (rule := match(value, RULES)):
        return rule
    try:
        size = real(value, info)
    except InputError:
        if isinstance(value, str) and value.isalpha():
            raise InputError(
                f"{quote(value)} is neither a number nor a rule; {suggest(value, RULES)}"
            ) from None
        raise
    if size <= 0:
        raise InputError(f"must be greater than 0, not {size:g}")
    return size


class TimeSection(Section):
    start: Real = 0.0
    end: Positive
    integrator: Annotated[str, one_of(*INTEGRATORS)] = ""  # for the preset to fill in
    step: Annotated[str | float, PlainValidator(_step)] = "auto"
    cfl: Positive = 1.0
    max_steps: Annotated[Count, Field(ge=0)] | None = None
    max_wall_seconds: Positive | None = None

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if not self.start < self.end:
            end, start = told_apart(self.end, self.start)
            raise CaseError(("end",), f"{end} is not after time.start, {start}")
        return self

    @property
    def duration(self) -> float:
        return self.end - self.start

    @property
    def resolution(self) -> float:
        """Two output times that are so close are one."""
        return SAME_TIME * max(self.end, -self.start)


def _probe_table(value: Any) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        raise InputError(
            f"expected named points, as in probes = {{centre = [0.5, 0]}}, not {quote(value)}"
        )
    return value


def _named_formulas(value: Any) -> Mapping[str, float | str]:
    """A list names built-in quantities. The formulas are bound once the equation is known."""
    if isinstance(value, str | list) and all(isinstance(name, str) for name in as_list(value)):
        value = {name: name for name in as_list(value)}
    if not isinstance(value, Mapping) or not all(isinstance(name, str) for name in value):
        raise InputError(
            f'expected named formulas, as in {{heat = "pressure/density"}}, not {quote(value)}'
        )
    for name, formula in value.items():
        with under(name):
            parse(formula)
    return MappingProxyType({name: as_given(formula) for name, formula in value.items()})


NamedFormulas = Annotated[
    Mapping[str, float | str], PlainValidator(_named_formulas), PlainSerializer(dict)
]


class OutputSection(Section):
    snapshots: Annotated[Count, Field(ge=1, le=MOST_SNAPSHOTS)] = 10
    times: Reals | None = None
    coefficients: Annotated[str, one_of("all", "last")] = "all"
    checkpoint_minutes: Positive = 15.0
    history_every: Annotated[Count, Field(ge=1)] = 1
    probes: Annotated[
        Mapping[str, Reals],
        BeforeValidator(_probe_table),
        AfterValidator(MappingProxyType),
        PlainSerializer(dict),
    ] = Field(default={}, validate_default=True)
    fields: NamedFormulas = Field(default={}, validate_default=True)
    integrals: NamedFormulas = Field(default={}, validate_default=True)

    def resolved(self) -> dict[str, Any]:
        table = {key: value for key, value in self.model_dump().items() if value != {}}
        return table if self.times is None else {**table, "snapshots": None}

    def snapshot_times(self, time: TimeSection) -> Iterator[float]:
        """In order, from the start on, and without the end."""
        if self.times is None:
            count = self.snapshots
            yield from (time.start + time.duration * index / count for index in range(count))
            return
        yield (last := time.start)
        for moment in sorted(self.times):
            if last + time.resolution < moment < time.end - time.resolution:
                yield (last := moment)

    def check_times(self, time: TimeSection, is_start_known: bool) -> None:
        if len(self.times or ()) > MOST_SNAPSHOTS:
            raise CaseError(("times",), f"there may be at most {MOST_SNAPSHOTS:,} snapshots")
        for moment in self.times or ():
            is_early = is_start_known and moment < time.start - time.resolution
            if is_early or moment > time.end + time.resolution:
                shown, start, end = told_apart(moment, time.start, time.end)
                bound = f"before time.start, {start}" if is_early else f"after time.end, {end}"
                raise CaseError(("times",), f"{shown} is {bound}")

    def check_probes(self, mesh: Mesh) -> None:
        for name, point in self.probes.items():
            with under("probes", name):
                if not name.strip() or not name.isprintable():
                    raise InputError("a probe needs a name of printable characters")
                check_length(point, mesh.dim)
                spans = zip(mesh.lower, point, mesh.upper, strict=True)
                if not all(lower <= position <= upper for lower, position, upper in spans):
                    raise InputError(
                        f"{list(point)} lies outside the domain, "
                        f"which is {list(mesh.lower)} to {list(mesh.upper)}"
                    )


_MODELS: dict[str, type[Section]] = {
    "mesh": MeshSection,
    "refinement": RefinementSection,
    "scheme": SchemeSection,
    "time": TimeSection,
    "output": OutputSection,
}
KEY_HOMES = {key: name for name, model in _MODELS.items() for key in model.model_fields}
