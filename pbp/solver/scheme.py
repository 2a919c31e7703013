"""What the kernels are specialised for, and the sizes and layouts that follow from it."""

from itertools import accumulate

from pbp.case.problem import Problem
from pbp.equations import contract
from pbp.method.basis import mode_kinds, modes
from pbp.method.limiter_nodes import LimiterNodes
from pbp.solver.residual.fluxes import FLUXES

_UNROLLED_VALUES = 10  # beyond this many values in a cell's volume, loops beat straight code


class Slots:
    """Named ranges of one flat array, so that Python and kernels agree on what is where."""

    def __init__(self, **sizes: int) -> None:
        ends = list(accumulate(sizes.values()))
        self._ranges = {
            name: slice(end - size, end)
            for (name, size), end in zip(sizes.items(), ends, strict=True)
        }
        self.size = ends[-1]

    def __getitem__(self, name: str) -> slice:
        return self._ranges[name]

    def start(self, name: str) -> int:
        return self._ranges[name].start


class Scheme:
    def __init__(self, problem: Problem) -> None:
        options = problem.case.scheme
        self.equation = equation = problem.equation
        self.source = problem.source
        self.source_reads_time = self.source is not None and "t" in self.source.variables
        #: The axes along which the state may vary. The solver narrows them down from the data.
        self.live_axes = tuple(range(problem.mesh.dim))
        self.periodic = problem.periodic
        self.dim = dim = problem.mesh.dim
        self.degree = degree = options.degree
        self.flux = options.flux
        self.shock_limiter = options.shock_limiter
        self.damps = self.shock_limiter == "damping"
        self.nodes = LimiterNodes(options.decomposition, degree, dim, merged=self.damps)

        self.names = contract.conserved_components(equation)
        self.bounded_names = contract.bounded_names(equation)
        self.has_maximum_principle = contract.has_maximum_principle(equation)
        self.variables = variables = len(self.names)
        self.modes = len(modes(degree, dim))
        self.mode_kinds = mode_kinds(degree, dim)
        self.face_modes = len(modes(degree, dim - 1))
        self.points = (degree + 1) ** dim
        self.face_points = (degree + 1) ** (dim - 1)
        self.unrolled = self.points * variables <= _UNROLLED_VALUES
        #: How many layers of neighbours' averages the shock limiter reads.
        self.depth = {"weno": degree, "tvb": 1}.get(self.shock_limiter, 0)
        self.has_frame = contract.has_own(equation, "admissible_frame")
        self.bends = self.damps and self.has_frame
        #: Whether the scaling limiter holds back fast nodes, as bending does for a gas.
        self.scales_speeds = self.damps and not self.has_frame and bool(equation.positive)
        scalars = [name for name in equation.conserved if name not in equation.vectors]
        watched = contract.components(equation, scalars or equation.conserved)
        #: The variables in which the shock limiters look for a shock.
        self.indicators = [self.names.index(name) for name in watched]
        #: The SIMD values that a face hands to its cells: the flux's moments, then the jumps.
        self.face_values = variables * self.face_modes + self.damps * len(self.indicators)

        flux, is_sharp = FLUXES[self.flux], options.preset == "sharp"
        self.has_hllc_steps = "hllc" in self.flux and contract.has_own(equation, "hllc_steps")
        #: Whether the bound-preserving step comes from the face-by-face rate.
        self.has_face_speeds = (
            is_sharp and flux.has_fan and contract.has_own(equation, "drain_speeds")
        )
        #: On smooth faces. Odd degrees gain accuracy from its dissipation, and even ones lose.
        self.has_midpoint_flux = self.has_face_speeds and flux.blends and degree % 2 == 1
        #: Whether wave speeds and extrema are found in every stage, or only in a step's last.
        self.measures_every_stage = flux.is_global or not is_sharp

        #: What may change without a new compilation.
        self.parameters = Slots(
            lower=dim,
            spacing=dim,
            inverse_spacing=dim,
            cell_count=1,
            bound_limiter=1,
            bounds=2,
            data_range=1,
            fastest_average=1,
            thin_density=1,
            node_rows=self.nodes.pattern.size,
        )
        #: A stage's maxima over all cells, which one allreduce combines.
        self.peaks = Slots(
            wave_speeds=dim,
            face_speeds=dim,
            fastest_average=1,
            negated_thinnest=1,
            negated_minima=len(self.bounded_names),
            maxima=len(self.bounded_names),
            averages=variables,
            fault=1,
            request=1,
        )
        #: A step's sums over all cells; each is exact, so that its order does not matter.
        self.sums = Slots(scaled=1, troubled=1, coarse_totals=variables, fine_totals=variables)
        #: What crossed each side of the block along its axis, and what sources added. Then, of the
        #: first, what crossed the side's outflow faces.
        per_side = 2 * dim * variables
        self.ledger = Slots(sides=per_side, sources=variables, outflows=per_side)
