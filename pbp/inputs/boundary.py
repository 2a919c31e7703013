"""The [boundary] section: what lies beyond each side, patch by patch."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pbp.equations.contract import (
    Equation,
    conserves_a_vector,
    defines,
    flow_of,
    primitive_names,
    vector_length,
)
from pbp.errors import InputError
from pbp.inputs.fields import Region, StateField
from pbp.inputs.formula import Scope
from pbp.inputs.keys import CaseError, Key, as_table, dotted, known_keys, under
from pbp.inputs.values import as_list, choose
from pbp.mesh.cells import AXIS_NAMES, END_NAMES, Mesh
from pbp.names import match

KINDS = ("periodic", "outflow", "wall", "inflow", "exact", "pressure", "far-field")
PATCH_KEYS = ("kind", "where")
SIDES = tuple(f"{axis}_{end}" for axis in AXIS_NAMES for end in END_NAMES)


@dataclass(frozen=True)
class Patch:
    kind: str
    key: str
    where: Region | None = None
    state: StateField | None = None

    @property
    def variables(self) -> frozenset[str]:
        of_place = self.where.formula.variables if self.where else frozenset()
        return of_place | (self.state.variables if self.state else frozenset())

    @property
    def depends_on_time(self) -> bool:
        return "t" in self.variables


class Boundary:
    """`sides` holds the patches of each side: the first match wins, and the last always does."""

    def __init__(
        self, table: Any, equation: Equation, mesh: Mesh, scope: Scope, exact: StateField | None
    ) -> None:
        self._equation, self._scope, self._exact = equation, scope, exact
        sides = SIDES[: 2 * equation.dim]
        table = known_keys(table, ("default", *SIDES))
        for name in table:
            if name not in ("default", *sides):
                raise CaseError((name,), f"a {equation.dim}D mesh has no such side")
        #: The side at radius 0, if there is one. It has no area, and the flow is mirrored in it.
        self._centre = sides[-2] if mesh.power and mesh.lower[-1] == 0 else None
        self._given = {name: self._read_side(name, value) for name, value in table.items()}
        self.sides = {side: self._complete(side) for side in sides}
        if mesh.power:
            self._check_radial(sides[-2:])
        self.periodic = tuple(map(self._is_periodic, sides[::2], sides[1::2]))

    def _check_radial(self, sides: tuple[str, ...]) -> None:
        for side in sides:
            if side == self._centre and any(p.kind != "wall" for p in self._given.get(side, [])):
                raise CaseError((side,), "is at radius 0, where nothing can pass; leave it out")
            if self.sides[side][0].kind == "periodic":
                key = side if side in self._given else "default"
                raise CaseError((key,), f"{side} is a side of the radius, which is not periodic")

    def _read_side(self, name: str, value: Any) -> list[Patch]:
        patches: list[Patch] = []
        for index, entry in enumerate(as_list(value)):
            key = (name, index) if isinstance(value, list | tuple) else (name,)
            with under(*key):
                if patches and patches[-1].where is None:
                    raise InputError("is never reached: the patch before it has no `where`")
                patches.append(self._read_patch(entry, ("boundary", *key)))
        return patches

    def _read_patch(self, value: Any, key: Key) -> Patch:
        if isinstance(value, Mapping):
            self._check_holds_pressure(value)
            table = known_keys(value, (*PATCH_KEYS, *primitive_names(self._equation)))
            with under("kind"):
                if "kind" not in table:
                    raise InputError(f"is missing; choose from {', '.join(KINDS)}")
                kind = choose(table.pop("kind"), KINDS)
        else:
            self._check_holds_pressure({"kind": value})
            table, kind = {}, choose(value, KINDS)
        with under("where"):
            where = Region(self._scope.formula(table.pop("where"))) if "where" in table else None
        if kind == "pressure":
            table = self._state_with_pressure(table)
        if kind in ("inflow", "far-field", "pressure"):
            state = StateField(table, self._equation, self._scope, key)
            return Patch(kind, dotted(key), where, state)
        if table:
            cause = f"only inflow and far-field take a state, and this is {kind}"
            raise CaseError((next(iter(table)),), cause)
        if kind == "wall" and not conserves_a_vector(self._equation) and key[1] != self._centre:
            name = type(flow_of(self._equation)).__name__
            raise InputError(
                f"a wall reverses a vector, and {name} conserves none, so "
                "everything would pass through; choose another kind, or name the momentum in "
                "the `vectors` of an equation of your own"
            )
        if kind != "exact":
            return Patch(kind, dotted(key), where)
        if self._exact is None:
            raise InputError(
                "takes its state from [exact], but the case has no such section, or has "
                "riemann = true there and is no Riemann problem"
            )
        return Patch("inflow", dotted(key), where, self._exact)

    def _check_holds_pressure(self, patch: Mapping[str, Any]) -> None:
        """Ahead of the other keys, among which `pressure` would only be an unknown one."""
        kind = patch.get(match("kind", as_table(patch)) or "kind")
        is_pressure = isinstance(kind, str) and match(kind, ["pressure"])
        if is_pressure and not defines(self._equation, "state_at_pressure"):
            name = type(flow_of(self._equation)).__name__
            raise InputError(
                f"only a gas's pressure can be held, and this is {name}; try far-field"
            )

    def _state_with_pressure(self, table: dict[str, Any]) -> dict[str, Any]:
        """A whole state, so that it is checked and followed in time as any other is."""
        equation = self._equation
        for name in table.keys() - {"pressure"}:
            raise CaseError((name,), "this kind takes only the pressure; far-field takes a state")
        if not table:
            raise CaseError(("pressure",), "is missing")
        rest = [0] * vector_length(equation)
        return {n: rest if n in equation.vectors else 1 for n in primitive_names(equation)} | table

    def _complete(self, side: str) -> tuple[Patch, ...]:
        if side == self._centre:
            return (Patch("wall", f"boundary.{side}"),)
        patches = self._given.get(side, [])
        if not patches or patches[-1].where is not None:
            patches = patches + self._given.get("default", [])
        if not patches or patches[-1].where is not None:
            raise CaseError(("default",), f"is needed, since nothing else covers all of {side}")
        if len(patches) > 1 and any(patch.kind == "periodic" for patch in patches):
            raise CaseError((side,), "only a whole side can be periodic, not the part of one")
        return tuple(patches)

    def _is_periodic(self, lower: str, upper: str) -> bool:
        periodic = [side for side in (lower, upper) if self.sides[side][0].kind == "periodic"]
        if len(periodic) == 1:
            partner = upper if periodic == [lower] else lower
            raise CaseError(
                (periodic[0] if periodic[0] in self._given else partner,),
                f"{periodic[0]} is periodic, but its partner {partner} is not",
            )
        return bool(periodic)

    def resolved(self) -> dict[str, Any]:
        """Every side spelt out, so that equal boundaries read the same."""
        sides = {side: list(map(self._resolve, patches)) for side, patches in self.sides.items()}
        return {
            side: patches[0]["kind"] if list(patches[0]) == ["kind"] else patches
            for side, patches in sides.items()
        }

    def _resolve(self, patch: Patch) -> dict[str, Any]:
        where = {"where": patch.where.formula.given} if patch.where else {}
        if patch.state is None:
            return {"kind": patch.kind, **where}
        if patch.state is self._exact:
            return {"kind": "exact", **where}
        state = patch.state.resolved()
        given = {"pressure": state["pressure"]} if patch.kind == "pressure" else state
        return {"kind": patch.kind, **where, **given}
