"""Water over a bed, and dry land."""

import numpy as np
import pytest
from support import cutting, solving
from support.solving import rarely

import pbp

ISLAND = "max(0, 0.25 - 5 * (x - 0.5)^2)"


def water(bed, cells, depth, end, velocity=0, boundary="wall", **keys):
    initial = {"depth": depth, "velocity": [velocity] * len(cells)}
    equation = {"system": "shallow-water", "bed": bed}
    return solving.case(equation, cells, initial, end, boundary=boundary, **keys)


def fastest(records):
    return max(max(record.wave_speeds) for record in records)


@pytest.mark.parametrize(
    ("bed", "level", "cells", "box"),
    [
        (ISLAND, 0.2, [200], (0, 1)),  # the shores are faces
        (ISLAND, 0.2, [53], (0, 1)),
        ("x^2", 0.5, [100], (-1, 1)),
        ("1000 + sin(9*x) + (x > 0.37)", 1001.2, [31], (0, 1)),
        ("0.1 * (x^2 + y^2) + 0.05 * sin(3*x)", 0.15, [19, 14], (-2, 2)),
    ],
)
@pytest.mark.parametrize("sides", ["wall", "outflow", "exact"])
def test_a_lake_stays_at_rest_wherever_its_shores_lie(bed, level, cells, box, sides):
    lake = {"depth": f"max(0, {level} - bed)", "velocity": [0] * len(cells)}
    solver = solving.started(water(bed, cells, lake["depth"], 1, 0, sides, box=box, exact=lake))
    before = solving.coefficients(solver)
    solving.steps(solver)
    np.testing.assert_allclose(solving.coefficients(solver), before, atol=2e-14 * level, rtol=0)
    assert solver.errors()["depth"]["l1"] < 0.02 * before[..., 0, 0].max()


def test_a_faint_ripple_on_a_lake_with_shores_does_not_grow():
    ripple = "max(0, 0.5 - bed + 1e-8 * exp(-100 * x^2))"
    solver = solving.solved(water("x^2", [41], ripple, 20, box=(-1, 1)))
    assert abs(solving.coefficients(solver)[:, 1]).max() < 1e-7


@pytest.mark.parametrize(("swell", "current"), [(1e-6, 0), (0, 1e-6)])
@pytest.mark.parametrize("cells", [[41], [19, 14]])
def test_a_faint_disturbance_that_reaches_the_shores_stays_faint(cells, swell, current):
    bowl = " + ".join(f"{axis}^2" for axis in "xy"[: len(cells)])
    depth = f"max(0, 0.5 - bed + {swell} * cos(x))"
    solver = solving.solved(water(bowl, cells, depth, 0.4, current, box=(-1, 1)))
    assert 1e-8 < abs(solving.coefficients(solver)[..., 1:, 0]).max() < 1e-6


@pytest.mark.parametrize(("bed", "tilt"), [("x^2", 3e-3), ("0.7 * max(abs(x) - 0.33, 0)", 3e-2)])
def test_shores_do_not_keep_a_lake_sloshing(bed, tilt):
    solver = solving.solved(water(bed, [20], f"max(0, 0.12 + {tilt} * x - bed)", 400, box=(-1, 1)))
    assert abs(solving.coefficients(solver)[:, 1, 0]).max() < 0.01 * tilt


MANNING = "where(depth > 0, -gravity * 0.03^2 * velocity_x * abs(velocity_x) / depth^(1/3), 0)"


@pytest.mark.exhaustive
def test_a_river_floods_its_dry_bed_and_settles_at_mannings_depth():
    """On the slope 0.001, friction bears the weight of a depth of 1 at this speed."""
    stream = {"depth": 1, "velocity": [0.001**0.5 / 0.03]}
    sides = {"x_lower": {"kind": "inflow", **stream}, "x_upper": {"kind": "far-field", **stream}}
    keys = {"box": (0, 1000), "source": {"discharge": [MANNING]}}
    solver = solving.solved(water("-x/1000", [20], 0, 2e4, *stream["velocity"], sides, **keys))
    np.testing.assert_allclose(solving.coefficients(solver)[:, 0, 0], 1, rtol=1e-6)


def test_a_drop_between_the_samples_of_a_lake_is_kept():
    lakes = [f"1 - bed + {height} * (abs(x - 0.512) < 0.5e-4)" for height in (0, 1e3)]
    plain, with_drop = (solving.started(water("x^2/2", [10], lake, 1)) for lake in lakes)
    assert with_drop.record.totals["depth"] - plain.record.totals["depth"] == pytest.approx(0.1)


@pytest.mark.parametrize("degree", [2, rarely(1), rarely(3)])
def test_a_steady_stream_over_a_bed_converges_at_the_design_order(degree):
    """The bed is that on which Bernoulli's law gives this depth, for the discharge 1."""
    depth = "(1 + sin(2*pi*x) / 5)"
    exact = {"depth": depth, "velocity": [f"1 / {depth}"]}
    bed, scheme = f"-{depth} - 1 / (2 * gravity * {depth}^2)", {"degree": degree}

    def case_with(cells):
        return water(
            bed, [cells], depth, 0.3, f"1 / {depth}", "periodic", exact=exact, scheme=scheme
        )

    assert solving.order(case_with, "depth", 40) > degree + 0.95


def test_ritters_dam_break_converges_and_nothing_outruns_its_tip():
    on_dry_land = ["equation.system=shallow-water", "constants.film=0"]
    errors = []
    for cells in (120, 480):
        case = pbp.Case.read("shallow_water", [*on_dry_land, f"mesh.cells={cells}"])
        solver = solving.started(case)
        assert fastest(solving.steps(solver)) < 2 * 9.81**0.5
        assert solver.statistics()["minimum"]["depth"] == 0
        assert solver.record.totals["discharge_x"] == pytest.approx(9.81 / 2, rel=1e-6)
        errors.append(solver.errors()["depth"]["l1"])
    assert errors[1] < errors[0] / 3.8 < 5e-4


def test_thackers_bowl_converges_and_its_films_do_not_set_the_step():
    errors = []
    for cells in (20, 40):
        solver = solving.started(pbp.Case.read("thacker", [f"mesh.cells=[{cells},{cells}]"]))
        assert solving.skipped_share(solver) > 0.1
        records = solving.steps(solver)
        found = solver.statistics()
        assert found["minimum"]["depth"] == found["rejected_steps"] == 0
        assert max(found["conservation_error"].values()) < 1e-14
        errors.append(solver.errors()["depth"]["l1"])
    assert errors[1] < errors[0] / 2**1.5 < 3.2e-4
    assert fastest(records) < 1.5 * (0.1 * 9.81) ** 0.5 * (1 + 0.5**0.5)  # the exact one's


@pytest.mark.parametrize("seed", range(12))
def test_puddles_on_rough_ground_keep_their_water_and_their_energy_bounds_their_speed(seed):
    chance = np.random.default_rng(seed)
    waves = [f"sin({k}*x + {phase})" for k, phase in chance.uniform(5, 60, (4, 2))]
    scale, speed = 10 ** chance.uniform(-4, 0), chance.uniform(0, 5)
    bed = f"0.3 * {waves[0]} + 0.2 * ({waves[1]} > 0)"
    case = water(bed, [50], f"{scale} * max(0, {waves[2]})", 0.5, f"{speed} * {waves[3]}")
    solver = solving.started(case)
    volume, records = solver.record.totals["depth"], solving.steps(solver)
    assert solver.statistics()["minimum"]["depth"] >= 0
    assert records[-1].totals["depth"] == pytest.approx(volume, rel=1e-13)
    assert fastest(records) < 2 * (speed + (2 * 9.81 * (0.8 + scale)) ** 0.5)


def dike(shape, distance, width):
    """Its crest is at the height 2, where the distance is 0."""
    return {
        "tent": f"max(0, 2 - 4 * abs({distance}) / {width})",
        "mound": f"2 * exp(-({distance})^2 / {width}^2)",
        "wall": f"where(abs({distance}) < {width} / 2, 2, 0.1 * sin(x / 7))",
    }[shape]


def behind(distance, level, other=-1):
    return f"max(0, where({distance} < 0, {level}, {other}) - bed)"


@pytest.mark.parametrize(
    ("shape", "distance", "width", "cells", "other"),
    [
        ("tent", "x - 50", 8, [25], -1),
        ("tent", "43.3 - x", 0.05, [25], 1.2),
        ("mound", "x - 61.7", 9, [25], -1),
        ("wall", "x - 47.9", 0.3, [25], -1),
        ("tent", "y - 45.1", 3, [9, 12], -1),
        ("tent", "0.6*x + 0.8*y - 71", 0.03, [13, 12], 1.2),
        ("wall", "hypot(x - 48, y - 51) - 27.4", 0.1, [13, 12], -1),
        ("mound", "29 - hypot(x - 48, y - 51)", 2, [13, 12], -1),
    ],
)
def test_a_dike_holds_a_lake_just_below_its_crest(shape, distance, width, cells, other):
    depth = behind(distance, 2 - 1e-9, other)
    solver = solving.started(water(dike(shape, distance, width), cells, depth, 99, box=(0, 100)))
    before = solving.coefficients(solver)
    solving.steps(solver, 40)
    np.testing.assert_allclose(solving.coefficients(solver), before, atol=4e-14, rtol=0)
    assert before[..., 0, 0].max() > 1.9


@pytest.mark.parametrize("degree", [2, rarely(1), rarely(3)])
@pytest.mark.parametrize(
    ("bed", "level"),
    [
        ("max(0, 2 - abs(x - 45) / 3)", 1.8),
        ("max(0, 2 - abs(x - 45) * 4)", 0.1),
        ("abs(x - 35)", 0.7),
    ],
)
def test_a_lake_rests_at_a_kink_in_the_middle_of_a_cell(bed, level, degree):
    keys = {"box": (0, 100), "scheme": {"degree": degree}}
    solver = solving.solved(water(bed, [50], behind("x - 45", level), 200, 1e-10, **keys))
    assert abs(solving.coefficients(solver)[:, 1]).max() < 1e-9
    assert not solving.coefficients(solver)[23:].any()


def test_a_dike_that_is_a_function_holds_across_periodic_sides():
    def bed(x):
        return np.maximum(0, 2 - 3 * np.minimum(abs(x - 99.3), abs(x - 41)))

    def depth(x):
        return np.maximum(0, np.where((x > 41) & (x < 99.3), 1.99, 0) - bed(x))

    solver = solving.solved(water(bed, [25], depth, 20, 0, "periodic", box=(0, 100)))
    assert abs(solving.coefficients(solver)[:, 1]).max() < 1e-13
    assert not solving.coefficients(solver)[:10].any()


@pytest.mark.parametrize(("shape", "error"), [("tent", 0.06), ("wall", 0.4)])
@pytest.mark.parametrize("crest", [50.3, 51, 51.9])
def test_only_water_above_a_crest_flows_over_it_and_as_over_a_weir(shape, error, crest):
    def beyond(level):
        bed, depth = dike(shape, f"x - {crest}", 0.2), behind(f"x - {crest}", level)
        solver = solving.solved(water(bed, [50], depth, 100, box=(0, 100)))
        return 2 * solving.coefficients(solver)[26:, 0, 0].sum()

    assert beyond("1.9 + 0.03 * cos(x / 8)") == 0
    rate = (2 / 3) ** 1.5 * 9.81**0.5 / crest  # the head H falls by this times H^1.5
    head = (0.2**-0.5 + rate * 100 / 2) ** -2
    assert beyond(2.2) == pytest.approx(crest * (0.2 - head), rel=error)


def test_ripples_do_not_cross_a_slanted_wall():
    distance = "0.6*x + 0.8*y - 71"
    depth = behind(distance, "1.9 + 0.003 * cos(x / 8)")
    solver = solving.solved(water(dike("wall", distance, 3), [25, 25], depth, 60, box=(0, 100)))
    x, y = np.meshgrid(*solver.problem.mesh.centers(), indexing="ij")
    assert not solving.coefficients(solver)[0.6 * x + 0.8 * y > 75].any()


def test_a_lake_rests_over_a_ditch_between_its_samples():
    solver = solving.solved(water("-(abs(x - 0.512) < 1e-3)", [10], "1 - bed", 0.2))
    assert abs(solving.coefficients(solver)[:, 1]).max() < 1e-14


def test_a_sheet_without_friction_falls_freely():
    solver = solving.solved(water("-x / 10", [40], 1e-3, 2, box=(0, 100)))
    depth, discharge = solving.coefficients(solver)[15:25, :, 0].T
    np.testing.assert_allclose(discharge / depth, 0.981 * 2, rtol=1e-6)


def rain(slopes, cells, rate, degree=2):
    """On a plane of side 100, for three times as long as it takes to become steady."""
    axes, steepness = "xy"[: len(cells)], np.hypot.reduce([0, *slopes])
    drag = "gravity * 0.03^2 * sqrt(velocity_x^2 + velocity_y^2)"
    friction = [f"where(depth > 0, -{drag} * velocity_{a} / depth^(1/3), 0)" for a in axes]
    friction = friction if len(cells) > 1 else [MANNING]
    fall = {"kind": "far-field", "depth": 0, "velocity": [0] * len(cells)}
    sides = {"default": "wall"}
    for axis, slope in zip(axes, slopes, strict=True):
        sides |= {f"{axis}_{'upper' if slope > 0 else 'lower'}": fall} if slope else {}
    bed = " ".join(f"- ({slope}) * {axis}" for axis, slope in zip(axes, slopes, strict=True))
    centres = np.meshgrid(*[(np.arange(n) + 0.5) * 100 / n for n in cells], indexing="ij")
    ways = [(x - 100 * (s < 0)) / s for x, s in zip(centres, slopes, strict=True) if s]
    discharge = rate * steepness * np.min(ways, axis=0)
    depth = (discharge * 0.03 / steepness**0.5) ** 0.6
    keys = {"source": {"depth": rate, "discharge": friction}, "scheme": {"degree": degree}}
    case = water(bed, cells, 0, 3 * depth.max() / rate, 0, sides, box=(0, 100), **keys)
    found = solving.coefficients(solving.solved(case))[..., 0]
    return np.linalg.norm(found[..., 1:], axis=-1) / discharge, found[..., 0].sum() / depth.sum()


@pytest.mark.parametrize(
    ("slope", "cells", "degree"),
    [(0.01, 50, 2), (-0.2, 16, 2), (0.03, 10, 2), rarely(-0.02, 20, 3)],
)
@pytest.mark.exhaustive
def test_rain_runs_off_a_slope_as_a_kinematic_wave(slope, cells, degree):
    discharges, stored = rain([slope], [cells], 1e-5, degree)
    np.testing.assert_allclose(discharges[1:-1], 1, rtol=0.01)
    assert stored == pytest.approx(1, rel=0.01)


@pytest.mark.parametrize(
    "bed", ["0.3 * sin(x/10) - x/20", "0.02 * (x > 49) - 0.3 * (x > 70) - x/20"]
)
def test_rain_runs_off_uneven_ground(bed):
    sides = {"x_lower": "wall", "x_upper": {"kind": "far-field", "depth": 0, "velocity": [0]}}
    keys = {"box": (0, 100), "source": {"depth": 1e-5, "discharge": [MANNING]}}
    found = solving.coefficients(solving.solved(water(bed, [25], 0, 4000, 0, sides, **keys)))
    np.testing.assert_allclose(found[1:, 1, 0], 1e-5 * np.arange(6, 100, 4), rtol=0.05)


@pytest.mark.exhaustive
def test_rain_runs_off_a_slanted_plane():
    discharges, stored = rain([0.012, -0.05], [16, 16], 1e-5)
    np.testing.assert_allclose(discharges[6:-1, :-1], 1, rtol=0.05)
    assert stored == pytest.approx(1, rel=0.03)


@pytest.mark.exhaustive
def test_a_flood_over_a_ring_dike_has_the_same_bits_on_any_ranks():
    ring = "hypot(x - 48, y - 51) - 27.4"
    case = water(dike("tent", ring, 3), [27, 9], behind(ring, 2.3), 9, box=(0, 100))
    alone, shared = (cutting.Job(case, ranks).steps(12).outcome() for ranks in (1, 6))
    assert alone.digest == shared.digest


def test_a_drop_between_the_samples_of_a_dry_hill_is_kept():
    solver = solving.started(water("-(x - 0.53)^2", [10], "abs(x - 0.512) < 0.5e-4", 1))
    assert solver.record.totals["depth"] == pytest.approx(1e-4)


def test_a_flood_down_a_rough_slope_resumes_with_the_same_bits():
    sides = {"x_lower": "wall", "x_upper": {"kind": "far-field", "depth": 0, "velocity": [0]}}
    keys = {"box": (0, 100), "source": {"depth": 1e-5, "discharge": [MANNING]}}
    case = water("-x/20", [25], "10 * (x < 8)", 99, 0, sides, **keys)
    solving.assert_resuming_changes_no_bit(case, 12)
