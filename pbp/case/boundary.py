"""The [boundary] section: what lies beyond each side, patch by patch."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pbp.case.fields import Region, StateField
from pbp.case.formula import Scope
from pbp.case.keys import CaseError, Key, dotted, known_keys, under
from pbp.case.values import as_list, choose
from pbp.equations.contract import Equation, primitive_names
from pbp.errors import InputError
from pbp.method.mesh import AXIS_NAMES, END_NAMES

KINDS = ("periodic", "outflow", "wall", "inflow", "exact")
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
        self, table: Any, equation: Equation, scope: Scope, exact: StateField | None
    ) -> None:
        self._equation, self._scope, self._exact = equation, scope, exact
        sides = SIDES[: 2 * equation.dim]
        table = known_keys(table, ("default", *SIDES))
        for name in table:
            if name not in ("default", *sides):
                raise CaseError((name,), f"a {equation.dim}D mesh has no such side")
        self._given = {name: self._read_side(name, value) for name, value in table.items()}
        self.sides = {side: self._complete(side) for side in sides}
        self.periodic = tuple(map(self._is_periodic, sides[::2], sides[1::2]))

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
            table = known_keys(value, (*PATCH_KEYS, *primitive_names(self._equation)))
            with under("kind"):
                if "kind" not in table:
                    raise InputError(f"is missing; choose from {', '.join(KINDS)}")
                kind = choose(table.pop("kind"), KINDS)
        else:
            table, kind = {}, choose(value, KINDS)
        with under("where"):
            where = Region(self._scope.formula(table.pop("where"))) if "where" in table else None
        if kind == "inflow":
            state = StateField(table, self._equation, self._scope, key)
            return Patch(kind, dotted(key), where, state)
        if table:
            raise CaseError((next(iter(table)),), f"only inflow takes a state, and this is {kind}")
        if kind == "wall" and not set(self._equation.conserved) & set(self._equation.vectors):
            raise InputError(
                f"a wall reverses a vector, and {type(self._equation).__name__} conserves none, so "
                "everything would pass through; choose another kind, or name the momentum in "
                "the `vectors` of an equation of your own"
            )
        if kind != "exact":
            return Patch(kind, dotted(key), where)
        if self._exact is None:
            raise InputError("takes its state from [exact], but the case has no such section")
        return Patch("inflow", dotted(key), where, self._exact)

    def _complete(self, side: str) -> tuple[Patch, ...]:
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
        return {"kind": patch.kind, **where, **patch.state.resolved()}
