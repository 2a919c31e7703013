"""Seeded problems, posed in other units, along other axes or far from the origin."""

import random
from typing import NamedTuple

import numpy as np

from pbp.method.basis import modes
from support import solving

KINDS = ("periodic", "outflow", "wall", "inflow", "exact")
_CELLS = [(19,), (10, 6), (6, 5, 3)]
_WIDTHS = (1 / 16, 3 / 32, 5 / 64)  # of a cell; exact, so that a shift need not round the mesh


class View(NamedTuple):
    """The problem's axis n lies along axes[n], and runs backwards if n is in `reversed`."""

    axes: tuple[int, ...]
    reversed: tuple[int, ...] = ()
    idle_cells: int = 0  # along the one axis that `axes` leaves out
    length: float = 1.0
    speed: float = 1.0
    amount: float = 1.0  # the unit of a gas's density, or of an advected u
    origin: float = 0.0


class Puzzle:
    """Waves and a block of cells in another state. Every side's kind is `kind` or a random one."""

    def __init__(self, scheme, kind, seed, contrast=30.0, source=False, bound_limiter=True):
        self.scheme, self.cells, self.has_source = scheme, _CELLS[scheme.dim - 1], source
        self.bound_limiter = bound_limiter
        rng = random.Random(f"{scheme}{kind}{seed}")
        open_kinds = [k for k in KINDS[1:] if k != "wall" or not scheme.is_scalar]
        self.sides = [rng.choices(open_kinds, k=2) for _ in self.cells]
        chosen = rng.randrange(scheme.dim)
        self.sides[chosen] = [kind, kind]
        if scheme.dim == 1 and self.sides[0][0] == "inflow":  # the nozzle is beyond a = 2.4
            self.sides[0][0] = "outflow"
        names = "abc"[: scheme.dim]

        def wave(size, moving=False):
            phase = "+".join(f"{rng.choice([-1, 1]) * 2 / n} * {a}" for a, n in pairs)
            return f"{size} * sin(pi*({phase}) + {rng.uniform(0, 6)}{' + 9*age' * moving})"

        def state(level, moving):
            drifts = [f"{rng.uniform(-1, 1)} + {wave(0.2, moving)}" for _ in names]
            levels = (f"{level} * (1 + {wave(0.2, moving)})" for _ in range(2))
            return next(levels), drifts, f"{level} * {next(levels)}"

        pairs = list(zip(names, self.cells, strict=True))
        block = " and ".join(f"{rng.randrange(n // 2)} < {a} < {n // 2 + 1}" for a, n in pairs)
        self.initial = state(f"where({block}, 1, {1 / contrast})", moving=False)
        self.outer = [state(max(0.5, 1 / contrast), moving=True) for _ in range(2)]
        self.nozzle = f"{' + '.join(names)} > 2.4" if contrast > 1 else "1"
        self.pull = [rng.uniform(-1, 1) for _ in names]

    def _units(self, view):
        """Of the first variable, which for Burgers is a speed and for water its square."""
        flips = -1 if view.reversed and self.scheme.system == "burgers" else 1
        units = {"burgers": flips * view.speed, "water": view.speed**2}
        return units.get(self.scheme.system, view.amount)

    def _vector(self, view, components, unit):
        turned = [0] * (len(view.axes) + bool(view.idle_cells))
        for n, (axis, value) in enumerate(zip(view.axes, components, strict=True)):
            turned[axis] = f"{-unit if n in view.reversed else unit} * ({value})"
        return turned

    def _state(self, view, state):
        level, drifts, pressure = state
        first = f"{self._units(view)} * ({level})"
        velocity = self._vector(view, drifts, view.speed)
        if self.scheme.is_scalar:
            return {"u": f"{self._units(view)} * ({level} - 0.3)"}
        if self.scheme.system == "water":
            return {"depth": first, "velocity": velocity}
        return solving.gas(first, velocity, f"{view.amount * view.speed**2} * ({pressure})")

    def _side(self, view, kind):
        if kind != "inflow":
            return kind
        nozzle = {"kind": "inflow", "where": self.nozzle, **self._state(view, self.outer[0])}
        return [nozzle, {"kind": "outflow"}]

    def _source(self, view):
        rate = view.speed / view.length
        if self.scheme.is_scalar:
            return {"u": f"{-rate} * u"}
        pull = self._vector(view, self.pull, view.speed * rate)
        if self.scheme.system == "water":
            return {"discharge": [f"depth * {g}" for g in pull]}
        work = "+".join(f"momentum_{axis} * {g}" for axis, g in zip("xyz", pull, strict=False))
        return {"momentum": [f"density * {g}" for g in pull], "energy": work}

    def case(self, view, step=None):
        dim, duration = len(view.axes) + bool(view.idle_cells), view.length / view.speed
        cells, widths = [view.idle_cells] * dim, [view.length / 8] * dim
        constants = {"age": f"t / {duration}"}
        boundary = {"default": "periodic"}
        for n, axis in enumerate(view.axes):
            cells[axis], widths[axis] = self.cells[n], _WIDTHS[n] * view.length
            along = f"({'xyz'[axis]} - {view.origin}) / {widths[axis]}"
            constants["abc"[n]] = f"{cells[axis]} - {along}" if n in view.reversed else along
            kinds = self.sides[n][:: -1 if n in view.reversed else 1]
            for end, kind in zip(("lower", "upper"), kinds, strict=True):
                boundary[f"{'xyz'[axis]}_{end}"] = self._side(view, kind)
        return self.scheme._replace(dim=dim).case(
            cells,
            self._state(view, self.initial),
            duration,
            box=(view.origin, view.origin + np.multiply(cells, widths)),
            boundary=boundary,
            bound_limiter=self.bound_limiter,
            constants=constants,
            exact=self._state(view, self.outer[1]),
            **({"time": {"step": step * duration}} if step else {}),
            **({"source": self._source(view)} if self.has_source else {}),
        )

    def solved(self, view=None, step=None):
        """The time, and the coefficients [*idle cell, *cell, variable, mode], as first posed."""
        view = view or View(tuple(range(self.scheme.dim)))
        solver = solving.started(self.case(view, step))
        first = solving.coefficients(solver)
        solving.steps(solver, 3 if self.scheme.is_sharp else 8)  # sharp ones have more stages
        values, dim = solving.coefficients(solver), solver.problem.mesh.dim
        assert abs(values - first).max() > 1e-4 * abs(first).max()
        idle = [axis for axis in range(dim) if axis not in view.axes]
        values = values.transpose(*idle, *view.axes, dim, dim + 1)
        values = np.flip(values, [len(idle) + n for n in view.reversed])

        rows, signs = [], []
        for mode in modes(self.scheme.degree, self.scheme.dim):
            turned = dict(zip(view.axes, mode, strict=True))
            turned = tuple(turned.get(axis, 0) for axis in range(dim))
            rows.append(modes(self.scheme.degree, dim).index(turned))
            signs.append((-1) ** sum(mode[n] for n in view.reversed))
        variables, units = [0], [1.0]
        if not self.scheme.is_scalar:
            variables += [1 + axis for axis in view.axes]
            units += [view.speed * (-1) ** (n in view.reversed) for n in range(len(view.axes))]
        if self.scheme.system == "euler":
            variables, units = [*variables, -1], [*units, view.speed**2]
        values = values[..., variables, :][..., rows] / np.outer(units, signs) / self._units(view)
        return solver.time * view.speed / view.length, values
