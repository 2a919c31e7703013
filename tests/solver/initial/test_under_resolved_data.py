"""Initial data that Gauss points miss, against integrals that are known in closed form."""

import math
import re
import tracemalloc
from unittest import mock

import numpy as np
import pytest
from numpy.polynomial import Legendre
from support import schemes, solving
from support.projecting import at_gauss_points_only, projected
from support.solving import gas

import pbp
from pbp import shipped
from pbp.intervals import Interval
from pbp.method.basis import modes
from pbp.quadrature import iterated
from pbp.solver.initial import under_resolved

CELLS = {1: [30], 2: [30, 24], 3: [6, 5, 4]}
BALL = {1: 2, 2: math.pi, 3: 4 * math.pi / 3}
each_dim = pytest.mark.parametrize("dim", [1, 2, 3])


def distance(centre):
    return "sqrt(" + "+".join(f"({a} - {c})^2" for a, c in zip("xyz", centre, strict=False)) + ")"


def centres(dim, count):
    """A corner of cells, and seeded places anywhere in a cell."""
    rng = np.random.default_rng(dim)
    return [[0.0, 0.0, 0.0][:dim], *rng.uniform(-0.4, 0.4, (count, dim)).tolist()]


def scalar(cells, u, degree=2, box=(-1, 1), **keys):
    return solving.case(solving.BURGERS | keys, cells, {"u": u}, box=box, scheme={"degree": degree})


def heated(dim, energy, cells=None):
    initial = gas(1, [0] * dim, f"0.4 * (1e-12 + {energy})")
    return solving.case(solving.EULER, cells or CELLS[dim], initial, box=(-1, 1))


def assert_total(case, exact, tolerance=5e-4):
    result = projected(case)
    assert result.warnings == []
    assert result.totals[-1] == pytest.approx(exact, rel=tolerance, abs=0)


def assert_untouched(case):
    result = projected(case)
    assert result.coefficients.tobytes() == at_gauss_points_only(case).coefficients.tobytes()
    return result.warnings


@each_dim
@pytest.mark.parametrize("radius", [0.2, 0.006, 1e-5])
def test_a_blast_has_its_energy(dim, radius):
    for centre in centres(dim, 3):
        energy = f"where({distance(centre)} < {radius}, {1 / BALL[dim] / radius**dim}, 0)"
        assert_total(heated(dim, energy), 1)


@each_dim
@pytest.mark.parametrize("width", [0.01, 1e-6])
def test_so_has_a_narrow_gaussian(dim, width):
    for centre in centres(dim, 2)[dim == 3 :]:
        energy = f"exp(-({distance(centre)}/{width})^2) / {(math.sqrt(math.pi) * width) ** dim}"
        assert_total(heated(dim, energy), 1)


@each_dim
@pytest.mark.parametrize("test", ["abs({} - 0.5) < 1e-6", "({} - 0.5)^2 < 1e-12"])
def test_so_has_a_thin_shell(dim, test):
    volume = BALL[dim] * ((0.5 + 1e-6) ** dim - (0.5 - 1e-6) ** dim)
    inside = test.format(distance(centres(dim, 1)[1]))
    assert_total(heated(dim, f"where({inside}, {1 / volume}, 0)"), 1)


@each_dim
@pytest.mark.parametrize(
    ("profile", "integral"),
    [("(abs(s) < 1)", 2), ("max(1 - abs(s), 0)", 1), ("1/cosh(s)^2", 2)],
)
def test_so_has_a_slanted_sheet(dim, profile, integral):
    across = ["x - 0.11", "x - 0.11 + 0.3*y", "x - 0.11 + 0.3*y - 0.2*z"][dim - 1]
    energy = re.sub(r"\bs\b", f"(({across})/1e-5)", profile)
    assert_total(heated(dim, f"1e5 * {energy}", [3, 2, 1][:dim]), integral * 2 ** (dim - 1))


@pytest.mark.parametrize("dim", [2, 3])
def test_bricks_of_any_shape_have_their_volume(dim):
    """Plates, needles and grains, which end anywhere in a cell."""
    rng = np.random.default_rng(5)
    for _ in range(12):
        corner, sides = rng.uniform(-0.9, 0, dim), 10 ** rng.uniform(-4, 0, dim)
        ends = zip("xyz", corner, corner + sides, strict=False)
        inside = " and ".join(f"{a} < {axis} < {b}" for axis, a, b in ends)
        assert_total(scalar([4, 3, 2][:dim], inside), sides.prod(), 1e-3)


def test_a_spot_at_a_gauss_point_hides_no_other():
    first, second = (f"({distance(centre)} < 1e-5)" for centre in ([0, 0], [0.1, 0.17]))
    assert_total(scalar([3, 3], f"{first} + {second}", degree=3), 2e-10 * math.pi)


def test_a_factor_that_vanishes_on_a_side_hides_no_axis():
    assert_total(scalar([5, 5], "(x < 0.3) * y", box=(0, 1)), 0.15, 1e-8)


def test_an_integrable_pole_is_integrated():
    assert_total(scalar([8, 8], "1/hypot(x, y)"), 8 * math.asinh(1))


@each_dim
@pytest.mark.parametrize("degree", [1, 2, 5])
@pytest.mark.parametrize("height", [1, 1e-6])
def test_every_mode_of_a_step_is_its_projection(dim, degree, height):
    for axis in range(dim):
        case = scalar([1] * dim, f"1 + {height} * ({'xyz'[axis]} < 0.3)", degree)
        exact = [
            (n + 0.5) * Legendre.basis(n).integ(lbnd=-1)(0.3) if (n := m[axis]) == sum(m) else 0
            for m in modes(degree, dim)
        ]
        found = projected(case).coefficients.ravel() - np.eye(len(exact))[0]
        np.testing.assert_allclose(found / height, exact, rtol=0, atol=1e-9)


def test_mixed_modes_follow_their_axes():
    """The moments of x·y²·(z < 0.3), whichever axis is the steep one."""
    factors = [[0, 1, 0, 0], [1 / 3, 0, 2 / 3, 0], [0.65, -0.6825, -0.34125, 0.21896875]]
    for order in [(0, 1, 2), (1, 2, 0), (2, 0, 1)]:
        case = scalar([1, 1, 1], "{} * {}^2 * ({} < 0.3)".format(*("xyz"[a] for a in order)), 3)
        exact = [
            math.prod(f[m[a]] for f, a in zip(factors, order, strict=True)) for m in modes(3, 3)
        ]
        np.testing.assert_allclose(projected(case).coefficients.ravel(), exact, atol=2e-4)


@each_dim
@pytest.mark.parametrize("degree", [1, 2, 4])
@pytest.mark.parametrize(
    "u",
    [
        "sin(pi*x) * cos(pi*LAST)",
        "exp(-20*(x^2 + LAST^2))",
        "sin(3*x)^2 + cos(3*x)^2 + LAST*(1 - LAST)",
        "sin(x)/x + LAST",
        "where(x > 0, exp(-1/x), 0)",
        "where(LAST < 0.1 + 0.2, 1e9, 1e-9)",
        "where(3*x - 2*x < 0.3 - 4e-16, 1e9, 1e-9)",
        "where(x < 0.3 - 4e-16, 1e9, 1e-9) * (2 + LAST)",
        "floor(10*x) + abs(LAST) + mod(x, 0.2)",
    ],
)
def test_smooth_data_and_jumps_on_faces_keep_their_bits(dim, degree, u):
    cells = [[20], [20, 20], [20, 1, 20]][dim - 1]
    assert assert_untouched(scalar(cells, u.replace("LAST", "xyz"[dim - 1]), degree)) == []


@pytest.mark.parametrize("name", shipped.cases())
@pytest.mark.exhaustive
def test_shipped_cases_need_no_warning_and_change_only_where_they_are_under_resolved(name):
    case = pbp.Case.read(name)
    result, plain = projected(case), at_gauss_points_only(case)
    assert result.warnings == []
    changed = (result.coefficients != plain.coefficients).any()
    under_resolved_cases = (
        "dam_break",
        "double_mach",
        "kpp",
        "mhd_blast",
        "noh",
        "rotating_disc",
        "rotor",
        "thacker",
        "underwater_blast",
    )
    assert changed == (name in under_resolved_cases)


def test_averages_are_admissible_and_constants_stay_constant():
    inside = f"{distance([0.03, 0.1])} < 0.4"
    initial = gas(0.7, [f"where({inside}, 1e3, -1e3)", 0], f"where({inside}, 1e-6, 1e3)")
    values = projected(solving.case(solving.EULER, [9, 9], initial, box=(-1, 1))).coefficients
    assert (schemes.SHARP_2D.law.positive_part(values[..., 0]) > 0).all()
    assert (values[..., 0, :] == [0.7, 0, 0, 0, 0, 0]).all()


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize(
    "u",
    [
        "(x*x + y*y < 0.3) + 1e6 * ((x - 0.21)^2 + (y - 0.21)^2 < 1e-6)",
        "exp(-1e4 * (hypot(x, y) - 0.5)^2)",
        lambda x, y: 1.0 * (abs(x) + abs(y) < 0.61),
    ],
)
def test_a_symmetry_between_x_and_y_is_exact(degree, u):
    values = projected(scalar([7, 7], u, degree)).coefficients
    swapped = [modes(degree, 2).index(mode[::-1]) for mode in modes(degree, 2)]
    np.testing.assert_array_equal(values, values.swapaxes(0, 1)[..., swapped])


@pytest.mark.parametrize("dim", [2, 3])
def test_the_bits_do_not_depend_on_what_is_computed_together(dim):
    case = heated(dim, f"({distance([0.1] * dim)} < 0.3) * (2 + sin(x))", [5, 4, 2][:dim])
    together = projected(case).coefficients
    with (
        mock.patch.multiple(under_resolved, _MOST_CELLS_AT_ONCE=3),
        mock.patch.multiple(iterated, _LINES_AT_ONCE=700, _POINTS_AT_ONCE=500),
    ):
        assert projected(case).coefficients.tobytes() == together.tobytes()


def test_a_scalars_bounds_hold_what_the_finer_points_find():
    spots = f"500 * ({distance([0.3, 0.4])} < 1e-3) - 70 * ({distance([0.7, 0.1])} < 1e-3)"
    solver = solving.started(schemes.SHARP_BURGERS.case([8, 8], {"u": spots}))
    assert solver.bounds.data_range == [-70, 500]
    assert solving.steps(solver, 5)[-1].totals["u"] == pytest.approx(430e-6 * math.pi, rel=1e-3)


def test_a_run_starts_with_the_blasts_energy_and_passes_warnings_on():
    def started(pressure):
        return solving.started(schemes.SHARP_2D.case([10, 10], gas(1, [0, 0], pressure)))

    solver = started(f"4e-4 + ({distance([0.52, 0.37])} < 1e-4) * 0.4e8/pi")
    assert solving.steps(solver, 5)[-1].totals["energy"] == pytest.approx(1.001, rel=5e-4)
    assert solver.warnings == []
    assert "total of energy" in started("2 + sin(1e9*x)").warnings[0]


@each_dim
def test_a_python_function_is_sampled_densely(dim):
    radius = [1e-4, 0.003, 0.05][dim - 1]

    def spot(*coords):
        return 1.0 * (sum((x - 0.123) ** 2 for x in coords[:dim]) < radius**2)

    assert_total(scalar(CELLS[dim], spot), BALL[dim] * radius**dim)


def test_a_smooth_function_of_single_points_keeps_its_bits():
    wave = np.vectorize(lambda x: math.sin(x))
    assert assert_untouched(scalar([20], lambda x: wave(x))) == []


def table_of(function, reach):
    def table(x):
        if abs(x).max() > reach:
            raise ValueError("outside the table")
        return function(x)

    return table


def test_a_table_that_ends_before_the_sides_is_integrated():
    assert_total(scalar([4], table_of(lambda x: 1.0 * (x < 0.1) + 3 * (x > 0.8), 0.99)), 1.7)
    assert assert_untouched(scalar([20], table_of(np.exp, 0.999))) == []


def test_a_function_that_refuses_points_within_the_mesh_is_refused():
    def holed(x):
        if (abs(x - 0.25) < 0.01).any():
            raise ValueError("no value here")
        return x

    with pytest.raises(pbp.InputError, match="no value here"):
        projected(scalar([4], holed))


def test_random_noise_is_not_averaged_away():
    def noisy():
        rng = np.random.default_rng(0)
        return scalar([12, 12], lambda x, y: rng.normal(size=x.shape))

    result = projected(noisy())
    np.testing.assert_array_equal(result.coefficients, at_gauss_points_only(noisy()).coefficients)
    assert "too fine" in result.warnings[0]


def hostile(dim, u):
    """What is said of the data, and their total unless they are refused."""
    case = scalar([6, 3, 2][:dim], u.format("*".join("xyz"[:dim])), box=(1, 2))
    tracemalloc.start()
    try:
        result = projected(case)
        return result.warnings[0], result.totals[0]
    except pbp.InputError as error:
        return str(error), None
    finally:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 3e8


@each_dim
def test_noise_takes_little_memory_and_gets_a_warning(dim):
    warning, total = hostile(dim, "2 + sin(1e9*{})")
    assert abs(total - 2) <= float(re.search(r"total of u may be off by (\S+),", warning)[1])


@each_dim
def test_countless_spikes_take_little_memory_and_are_refused(dim):
    cause, total = hostile(dim, "2 + 1e4 * (mod({}, 1e-6) < 1e-10)")
    assert "too fine" in cause
    assert total is None


@each_dim
def test_a_pole_without_an_integral_is_refused_with_its_place(dim):
    place = ", ".join(f"{axis} = 0.5" for axis in "xyz"[:dim])
    with pytest.raises(pbp.InputError, match=f"{place}: the total of energy"):
        projected(heated(dim, f"1/{distance([0.3] * dim)}^{dim + 1}", [2] * dim))


@pytest.mark.parametrize(
    "case",
    [
        heated(2, "where(hypot(x - 0.3, y - 0.3) < 1e-3, -1e6, 1)", [2, 2]),
        heated(2, "where(hypot(x - 0.3, y - 0.3) < 1e-3, 1/0, 1)", [2, 2]),
        heated(2, "where(hypot(x - 0.3, y - 0.3) < 1e-3, sqrt(-1), 1)", [2, 2]),
        scalar([2, 2], "1e6 * (hypot(x - 0.3, y - 0.3) < 1e-3)", bounds=[0, 1]),
    ],
)
def test_an_inadmissible_spot_is_refused_with_its_place(case):
    with pytest.raises(pbp.InputError, match=r"not admissible .* x = 0.5, y = 0.5"):
        projected(case)


def test_data_need_no_value_in_the_part_of_a_solid_that_fluid_cells_cover():
    initial = gas("1 + sqrt(0.51 - x)^3", [0], 1)
    case = solving.case(solving.EULER, [41], initial, mesh={"solid": "x > 0.51"})
    assert projected(case.replace({"mesh.upper": [41 * 0.5105 / 21]})).warnings == []


def clouds(dim, count, radius):
    """The distances from places that are too far apart for the clouds to touch."""
    rng, along = np.random.default_rng(count), math.ceil(count ** (1 / dim))
    slots = np.indices([along] * dim).reshape(dim, -1).T[:count]
    room = 1 / along - radius
    places = (2 * slots + 1) / along - 1 + rng.uniform(-room, room, slots.shape)
    return [distance(centre.round(6)) for centre in places]


@pytest.mark.parametrize(
    "written",
    [
        lambda far, r: "+".join(f"({d} < {r})" for d in far),
        lambda far, r: "0" + "".join(f" - where({d} < {r}, -1, 0)" for d in far),
        lambda far, r: " or ".join(f"{d} < {r}" for d in far),
        lambda far, r: f"min({', '.join(far)}) < {r}",
        lambda far, r: "1 - " + "*".join(f"({d} > {r})" for d in far),
        lambda far, r: "".join(f"where({d} < {r}, 1, " for d in far) + "0" + ")" * len(far),
    ],
    ids=["sum", "difference", "or", "min", "product", "nested"],
)
@pytest.mark.parametrize("dim", [1, 2, solving.rarely(3)])
def test_many_clouds_have_their_volume_however_they_are_written(dim, written):
    case = scalar(CELLS[dim], written(clouds(dim, 20, 0.04), 0.04))
    assert_total(case, 20 * BALL[dim] * 0.04**dim)


def operations_on_boxes(case):
    """How many boxes pass through an operation on intervals, in all."""
    count, operate = 0, Interval.__array_ufunc__

    def counting(self, *arguments, **options):
        nonlocal count
        count += np.size(vars(self).get("low"))
        return operate(self, *arguments, **options)

    with mock.patch.object(Interval, "__array_ufunc__", counting):
        projected(case)
    return count


def test_the_work_grows_as_the_number_of_clouds():
    def work(count):
        terms = [f"({far} < 0.01)" for far in clouds(2, count, 0.01)]
        return operations_on_boxes(scalar([100, 100], "+".join(terms)))

    assert work(150) < 12 * work(15)


@pytest.mark.parametrize(("dim", "most"), [(1, 150), (2, 12), (2, 60), (3, 4)])
def test_fourier_modes_have_their_averages_without_bisection(dim, most):
    rng, cells = np.random.default_rng(most), np.array(CELLS[dim])
    waves, shifts = rng.uniform(-most, most, (16, dim)), rng.uniform(0, 6, 16)
    phases = ["+".join(f"{k}*{x}" for k, x in zip(wave, "xyz", strict=False)) for wave in waves]
    case = scalar(CELLS[dim], "+".join(map("sin({} + {})".format, phases, shifts)))
    with mock.patch.object(under_resolved, "project_adaptively", side_effect=AssertionError):
        found = projected(case).coefficients[..., 0, 0]
    centres = (2 * np.indices(cells).T + 1) / cells - 1
    exact = np.sin(centres @ waves.T + shifts) @ np.sinc(waves / cells / np.pi).prod(axis=1)
    np.testing.assert_allclose(found, exact.T, atol=5e-4)


@pytest.mark.parametrize(
    ("spot", "integral"),
    [
        ("exp(-s^2)", math.sqrt(math.pi)),
        ("1/(1 + s^2)", math.pi),
        ("(1 + s^2)^-1.5", 2),
        ("1 - tanh(s)^2", 2),
        ("2^(-s^2)", math.sqrt(math.pi / math.log(2))),
        ("cos(s/1e5)^2e10", math.sqrt(math.pi)),
    ],
)
def test_waves_hide_no_smooth_spot(spot, integral):
    waves = "+".join(f"sin({n}*pi*x)" for n in range(1, 12))
    spot = re.sub(r"\bs\b", "((x - 0.3217)/1e-5)", spot)
    assert_total(scalar([30], f"{waves} + 1e5 * ({spot})"), integral)
