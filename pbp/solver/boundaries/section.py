"""The [boundary] section: what lies beyond each side, patch by patch."""

from collections.abc import Mapping
from typing import Any

from pbp.equations.contract import Equation, primitive_names
from pbp.errors import InputError
from pbp.inputs.fields import Region, StateField, refuse_pressure
from pbp.inputs.formula import Scope
from pbp.inputs.keys import CaseError, Key, as_table, dotted, known_keys, under
from pbp.inputs.values import as_list, choose
from pbp.mesh.cells import SIDES, Mesh
from pbp.names import match
from pbp.solver.boundaries.kinds import KINDS
from pbp.solver.boundaries.kinds.base import BoundaryKind
from pbp.solver.boundaries.kinds.no_slip import NoSlip
from pbp.solver.boundaries.kinds.wall import Wall

PATCH_KEYS = ("kind", "where")


class BoundarySection:
    """`sides` holds the patches of each side: the first match wins, and the last always does."""

    def __init__(
        self, table: Any, equation: Equation, mesh: Mesh, scope: Scope, exact: StateField | None
    ) -> None:
        self._equation, self._scope, self._exact = equation, scope, exact
        sides = SIDES[: 2 * equation.dim]
        table = known_keys(table, ("default", "solid", *SIDES))
        surface = table.pop("solid", None)
        for name in table:
            if name not in ("default", *sides):
                raise CaseError((name,), f"a {equation.dim}D mesh has no such side")
        #: The side at radius 0, if there is one. It has no area, and the flow is mirrored in it.
        self._centre = sides[-2] if mesh.power and mesh.lower[-1] == 0 else None
        self._given = {name: self._read_side(name, value) for name, value in table.items()}
        self.sides = {side: self._complete(side) for side in sides}
        with under("solid"):
            #: The surface of mesh.solid, unless that is a slip wall.
            self.solid = None if surface is None else self._read_surface(surface)
        if mesh.power:
            self._check_radial(sides[-2:])
        self.periodic = tuple(map(self._is_periodic, sides[::2], sides[1::2]))
        used = {p.kind for patches in self.sides.values() for p in patches if not p.is_periodic}
        #: Those that the kernels are compiled for. A kind's place here is its code in their arrays.
        self.kinds = tuple(k for k in KINDS.values() if k.is_always_compiled or k.name in used)

    def _check_radial(self, sides: tuple[str, ...]) -> None:
        for side in sides:
            given = self._given.get(side, []) if side == self._centre else []
            if not all(patch.reflects for patch in given):
                raise CaseError((side,), "is at radius 0, where nothing can pass; leave it out")
            if any(isinstance(patch, NoSlip) for patch in given):
                cause = "is at radius 0, where no surface could hold the gas; leave it out"
                raise CaseError((side,), cause)
            if self.sides[side][0].is_periodic:
                key = side if side in self._given else "default"
                raise CaseError((key,), f"{side} is a side of the radius, which is not periodic")

    def _read_surface(self, value: Any) -> NoSlip | None:
        if isinstance(value, list | tuple):
            raise InputError("has one kind all over, and no list of patches")
        if not (kind := self._read_kind(value)).reflects:
            raise InputError(f'a solid\'s surface is "wall" or "no-slip", and this is {kind.name}')
        wall = self._read_patch(value, ("solid",))
        if wall.where:
            raise CaseError(("where",), "cannot be given, since the surface has one kind all over")
        if wall.depends_on_time:
            raise InputError(
                "its velocity and temperature may vary with position, but not with time"
            )
        return wall if isinstance(wall, NoSlip) else None

    def _read_side(self, name: str, value: Any) -> list[BoundaryKind]:
        patches: list[BoundaryKind] = []
        for index, entry in enumerate(as_list(value)):
            key = (name, index) if isinstance(value, list | tuple) else (name,)
            with under(*key):
                if patches and patches[-1].where is None:
                    raise InputError("is never reached: the patch before it has no `where`")
                patches.append(self._read_patch(entry, key))
        return patches

    def _read_kind(self, value: Any) -> type[BoundaryKind]:
        if not isinstance(value, Mapping):
            return KINDS[choose(value, KINDS)]
        if not (typed := match("kind", as_table(value))):
            known_keys(value, (*PATCH_KEYS, *primitive_names(self._equation)))  # it may be misspelt
            raise CaseError(("kind",), f"is missing; choose from {', '.join(KINDS)}")
        with under("kind"):
            return KINDS[choose(value[typed], KINDS)]

    def _read_patch(self, value: Any, key: Key) -> BoundaryKind:
        kind, equation = self._read_kind(value), self._equation
        if not (kind.reflects and key[0] == self._centre):
            kind.check(equation)
        own = kind.keys(equation)
        refuse_pressure(value, equation)
        of_walls = NoSlip.keys(equation) if kind.reflects else ()
        known = dict.fromkeys([*PATCH_KEYS, *primitive_names(equation), *own, *of_walls])
        table = known_keys(value, known) if isinstance(value, Mapping) else {}
        table.pop("kind", None)
        with under("where"):
            where = Region(self._scope.formula(table.pop("where"))) if "where" in table else None
        for name in (name for name in table if name not in own):
            if name in of_walls:
                raise CaseError((name,), f'belongs to kind = "no-slip", and this is {kind.name}')
            takers = [k.name for k in KINDS.values() if name in k.keys(equation) and k.gives_flow]
            cause = f"only {' and '.join(takers)} take a state, and this is {kind.name}"
            limit = f"this kind takes only the {' and '.join(own)}; " if own else ""
            raise CaseError((name,), limit + cause)
        state = kind.read(table, equation, self._scope, self._exact)
        return kind(dotted(("boundary", *key)), where, state)

    def _complete(self, side: str) -> tuple[BoundaryKind, ...]:
        if side == self._centre:
            return (Wall(f"boundary.{side}"),)
        patches = self._given.get(side, [])
        if not patches or patches[-1].where is not None:
            patches = patches + self._given.get("default", [])
        if not patches or patches[-1].where is not None:
            raise CaseError(("default",), f"is needed, since nothing else covers all of {side}")
        if len(patches) > 1 and any(patch.is_periodic for patch in patches):
            raise CaseError((side,), "only a whole side can be periodic, not the part of one")
        return tuple(patch.on_side(SIDES.index(side)) for patch in patches)

    def _is_periodic(self, lower: str, upper: str) -> bool:
        periodic = [side for side in (lower, upper) if self.sides[side][0].is_periodic]
        if len(periodic) == 1:
            partner = upper if periodic == [lower] else lower
            raise CaseError(
                (periodic[0] if periodic[0] in self._given else partner,),
                f"{periodic[0]} is periodic, but its partner {partner} is not",
            )
        return bool(periodic)

    def resolved(self) -> dict[str, Any]:
        """Every side spelt out, so that equal boundaries read the same."""
        sides = {side: list(map(_resolved, patches)) for side, patches in self.sides.items()}
        table = {
            side: patches[0]["kind"] if list(patches[0]) == ["kind"] else patches
            for side, patches in sides.items()
        }
        if self.solid:
            table["solid"] = _resolved(self.solid) if self.solid.written() else self.solid.name
        return table


def _resolved(patch: BoundaryKind) -> dict[str, Any]:
    where = {"where": patch.where.formula.given} if patch.where else {}
    return {"kind": patch.name, **where, **patch.written()}
