"""Lakes rest, and floods keep their depth and volume, on any mesh."""

import numpy as np
import pytest
from support import solving
from support.refining import RefinedJob, fixed, leaves, refined
from support.runs import assert_same_run, no_picture  # noqa: F401

import pbp
from pbp.solver.storage import kept_rows
from pbp.solver.storage.auxiliary import AuxiliaryData

CELLS = [13, 7]


def water(bed, depth, cells=CELLS, velocity=0, end=100, equation=(), **sections):
    equation = {"system": "shallow-water", "bed": bed, **dict(equation)}
    initial = {"depth": depth, "velocity": [velocity] * len(cells)}
    return solving.case(equation, cells, initial, end, **{"boundary": "wall", **sections})


def line(chance):
    """The signed distance from a random one through the unit square."""
    angle, (x, y) = chance.uniform(0, 2 * np.pi), chance.uniform(0.2, 0.8, 2)
    return f"({np.cos(angle):.4f} * (x - {x:.4f}) + {np.sin(angle):.4f} * (y - {y:.4f}))"


def terrain(chance):
    """Hills, a kink and a step, between -1 and 1."""
    hills = f"sin(6 * {line(chance)}) * cos(4 * {line(chance)})"
    parts = hills, f"abs({line(chance)})", f"({line(chance)} > 0)"
    heights = chance.uniform(-1, 1, 3) * [0.5, 0.25, 0.2]
    return " + ".join(f"{height:.4f} * {part}" for height, part in zip(heights, parts, strict=True))


def discharge(job):
    return abs(leaves(*job.solvers)[1][:, 1:]).max()


def levels(job):
    return set(job.solvers[0].subdomain.layout.levels.tolist())


def deep_lake(seed):
    chance = np.random.default_rng(seed)
    case = fixed(water(terrain(chance), "4 - bed"), int(chance.integers(1, 5)))
    return RefinedJob(case, 1).remeshed_at_random(seed)


def lake_with_shores(seed):
    chance = np.random.default_rng(seed)
    case = water(terrain(chance), f"max(0, {chance.uniform(0, 0.2):.3f} - bed)")
    case = fixed(case, int(chance.integers(1, 4)), f"abs({line(chance)}) < 0.03")
    return RefinedJob(case, 1).steps(20)


def lake_under_a_moving_region(seed):
    chance = np.random.default_rng(seed)
    case = water(terrain(chance), f"max(0, {chance.uniform(0.1, 0.5):.3f} - bed)", [24, 16])
    return RefinedJob(fixed(case, 2, f"abs({line(chance)} + 0.4 - 3 * t) < 0.01"), 1).steps(130)


def lake_on_an_adaptive_mesh(seed):
    """It is refined at random, beyond what its shores ask for."""
    chance = np.random.default_rng(seed)
    case = water(terrain(chance), f"max(0, {chance.uniform(0, 0.3):.3f} - bed)", [24, 16])
    return RefinedJob(refined(case), 1).refined_further_at_random(chance, 8)


def lakes_beside_a_thin_dike(seed):
    chance = np.random.default_rng(seed)
    across, region = line(chance), f"abs({line(chance)}) < 0.03"
    bed = f"0.1 * {line(chance)} + 2 * (abs({across}) < 0.002)"
    depth = f"max(0, where({across} > 0, 1, {chance.choice([-1, 0.5])}) - bed)"
    return RefinedJob(fixed(water(bed, depth), int(chance.integers(1, 4)), region), 1).steps(20)


LAKES = [deep_lake, lake_with_shores, lakes_beside_a_thin_dike]
RARE_LAKES = [lake_on_an_adaptive_mesh, lake_under_a_moving_region]


@pytest.mark.parametrize("lake", [*LAKES, *map(solving.rarely, RARE_LAKES)])
def test_a_lake_stays_at_rest(lake):
    for seed in range(2):
        job = lake(seed)
        assert len(levels(job)) > 1
        assert discharge(job) < 1e-12, seed
        assert job.statistics()["conservation_error"]["depth"] < 1e-14, seed


def flood(seed, ranks=1):
    chance = np.random.default_rng(seed)
    depth = f"where({line(chance)} > 0, {10 ** chance.uniform(-3, 1):.4f}, 0)"
    case = water(terrain(chance), depth, chance.integers(5, 20, 2).tolist(), chance.normal(0, 3))
    job = RefinedJob(fixed(case, int(chance.integers(1, 4))), ranks)
    return job.remeshed_at_random(seed, changes=5, steps=4)


def test_floods_over_dry_land_keep_their_bounds_and_totals():
    for seed in range(2):
        job = flood(seed)
        statistics = job.statistics()
        assert statistics["minimum"]["depth"] >= 0, seed
        assert job.conservation_error() < 1e-13, seed
    shared = flood(seed, ranks=3)
    assert (shared.digest(), shared.records) == (job.digest(), job.records)


@pytest.mark.parametrize("height", [0, 3000])
def test_a_deep_lake_asks_for_no_refinement(height):
    case = water(f"{height} + 0.2 * sin(5*x) * cos(7*y)", f"{height + 1} - bed")
    assert levels(RefinedJob(refined(case), 1).steps(30)) == {0}


def test_an_adaptive_mesh_holds_a_dike_that_coarse_cells_hide():
    case = water("2 * (abs(x - 0.53) < 0.001)", "max(0, where(x < 0.53, 1, 0) - bed)", [48, 4])
    job = RefinedJob(refined(case), 1).steps(30)
    assert job.tree.level_at(2, np.array([[101, 5], [0, 0]])).tolist() == [2, 0]
    assert discharge(job) < 1e-12


@pytest.mark.exhaustive
def test_a_faint_wave_is_followed():
    """Its error, against a mesh that is twice as fine again, is that of the finest level."""

    def discharges(levels, where, adaptive=False):
        depth = "1 + 1e-7 * exp(-((x - 0.2) / 0.015)^2) - bed"
        case = water("0.2 * sin(9*x) * cos(3*y)", depth, [48, 3], end=0.04)
        job = RefinedJob(refined(case, levels, where=where, adaptive=adaptive), 1).steps()
        count = job.tree.cell_count()
        job.refine_to(job.tree.with_splits([]))
        return leaves(*job.solvers)[1][:, 1], count

    (exact, _), (finest, most), (found, count) = map(
        discharges, (3, 2, 2), ("1", "1", "0"), (False, False, True)
    )
    assert abs(found - exact).mean() < 1.25 * abs(finest - exact).mean()
    assert count < most


@pytest.mark.exhaustive
@pytest.mark.parametrize("spare_bytes", [1 << 15, 1 << 24])
def test_kept_data_are_those_that_would_be_found_anew(spare_bytes, monkeypatch):
    monkeypatch.setattr(kept_rows, "_SPARE_BYTES", spare_bytes)
    subdomain = flood(4).solvers[0].subdomain
    anew = AuxiliaryData(subdomain.problem, subdomain.layout)
    assert subdomain.auxiliary.values.tobytes() == anew.values.tobytes()


@pytest.mark.exhaustive
def test_a_dyed_sheet_keeps_mannings_normal_flow_across_seams():
    state = {"depth": 0.02, "velocity": [0.02 ** (2 / 3) * 0.1**0.5 / 0.05], "dye": 0.3}
    equation = {"system": "shallow-water", "bed": "-0.1 * x", "manning": 0.05, "scalars": ["dye"]}
    sides = {"x_lower": {"kind": "inflow", **state}, "x_upper": "outflow"}
    case = solving.case(equation, [40], state, 100, box=(0, 40), boundary=sides)
    job = RefinedJob(fixed(case, 3), 1).remeshed_at_random(0, steps=20)
    depth, flow, dye = leaves(*job.solvers)[1][:, :, 0].T
    assert flow == pytest.approx(0.02 * state["velocity"][0], rel=1e-9)
    assert dye / depth == pytest.approx(0.3, rel=1e-12)


@pytest.mark.exhaustive
def test_a_restart_keeps_the_bits_of_a_flood(tmp_path):
    case = refined(water("0.3 * abs(y - 0.5) - 0.2 * x", "0.5 * (x < 0.1)", [24, 6]))
    whole = pbp.run(case.replace({"time.max_steps": 90}), tmp_path / "whole", quiet=True)
    assert whole.state.tree != RefinedJob(case, 1).tree
    for steps in (31, 62, 90):
        pbp.run(case.replace({"time.max_steps": steps}), tmp_path / "cut", restart=True, quiet=True)
    assert_same_run(tmp_path / "cut", whole.output)
