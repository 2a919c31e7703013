"""MHD with walls, solids, gravity, scalars and sources, and what it refuses."""

import csv
from unittest import mock

import numpy as np
import pytest
from support import on_ranks, plasma, solving
from support.cutting import Job
from support.plasma import mhd

import pbp
from pbp.driver.reports import describe_summary
from pbp.solver.terms.divergence import powell

exhaustive = pytest.mark.exhaustive
REST = plasma.plasma(1, [0, 0, 0], 1, [0, 0, 1])


def mirrored_blast(cells, box, **sections):
    """Symmetric in y = 0, which the field does not cross."""
    field = ["2 + cos(pi*y) * sin(pi*x)", "-cos(pi*x) * sin(pi*y)", 1]
    pressure = "where(abs(x) < 0.25 and abs(y) < 0.25, 50, 1e-3)"
    boundary = {"default": "periodic", "y_lower": "wall", "y_upper": "wall"}
    initial = plasma.plasma(1, [0, 0, 0], pressure, field)
    case = solving.case(mhd(), cells, initial, 0.05, box=box, boundary=boundary, **sections)
    solver = solving.solved(case)
    assert solver.warnings == []
    assert max(solver.statistics()["conservation_error"].values()) < 1e-13
    return solver


def test_a_wall_is_a_mirror_that_passes_no_mass_or_energy():
    whole, half = mirrored_blast([16, 16], (-1, 1)), mirrored_blast([16, 8], ([-1, 0], 1))
    found = solving.coefficients(half)
    np.testing.assert_allclose(found, solving.coefficients(whole)[:, 8:], atol=1e-9)
    totals = half.statistics()["totals"]
    assert not any(any(totals[name]["sides"].values()) for name in ("density", "energy"))


@exhaustive
def test_a_solid_is_a_wall():
    half = mirrored_blast([16, 8], ([-1, 0], 1))
    solid = mirrored_blast([16, 16], (-1, 1), mesh={"solid": "y < 0"})
    found = solving.coefficients(solid)[:, 8:]
    np.testing.assert_allclose(found, solving.coefficients(half), atol=1e-9)
    drifts = [each.record.drift for each in (solid, half)]
    np.testing.assert_allclose(*drifts, atol=1e-10)


@pytest.mark.parametrize("kind", ["exact", pytest.param("far-field", marks=exhaustive)])
def test_a_wave_comes_in_through_a_side(kind):
    case = plasma.shipped("alfven_wave", (8, 16))
    side = {"kind": kind, **(case.to_dict()["exact"] if kind == "far-field" else {})}
    errors = [
        solving.solved(each).errors()["magnetic_field_z"]["l1"]
        for each in (case, case.replace({"boundary": {"default": side}}))
    ]
    assert errors[1] < 1.2 * errors[0] < 5e-4


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=exhaustive)])
def test_outflow_sides_make_no_divergence(dim):
    """The field has no current, so the gas should stay at rest."""
    initial = plasma.plasma(1, [0, 0, 0], 1, ["x", "-y", 0] if dim == 2 else ["x", "y", "-2*z"])
    case = solving.case(mhd(), [8] * dim, initial, 0.5, box=(-0.5, 0.5), boundary="outflow")
    solver = solving.solved(case)
    assert solver.statistics()["divergence_error"]["largest"] < 1e-13
    assert abs(plasma.primitives(solver)[1:4]).max() < 1e-13


def test_the_divergence_that_a_field_leaves_behind_dies_away():
    twist = "max(0, 0.04 - x^2 - y^2)"
    initial = plasma.plasma(1, [10, 0, 0], 1, [f"-y*{twist}", f"x*{twist}", 0])
    case = solving.case(mhd(), [16, 16], initial, 3, box=(-0.5, 0.5), boundary="outflow")
    found = solving.solved(case).statistics()["divergence_error"]
    assert found["final"] < 1e-6 < found["largest"] < 0.1


def test_the_drift_has_the_same_bits_on_any_ranks_beside_a_vast_inflow():
    state = plasma.plasma(1, [100, "sin(5*y)", 0], 1, [0, "10*cos(3*y)", 0])
    boundary = {"default": "outflow", "x_lower": {"kind": "inflow", **state}}
    ambient = plasma.plasma(1e-6, [0, 0, 0], 1e-10, [0, 0, 0])
    case = solving.case(mhd(), [8, 24], ambient, boundary=boundary)
    Job(case, 3).steps(3).outcome().assert_same_bits(on_ranks.outcome(case, 3))


def cold_stream(**sections):
    """So fast and cold that the field's jumps cost it more than its heat."""
    field = ["3 + sin(2*pi*(x + 2*y))", "2 - sin(2*pi*(x + 2*y))/2", 0]
    initial = plasma.plasma(1, [200, 100, 0], 1e-4, field)
    return solving.case(mhd(), [12, 12], initial, 0.002, **sections)


def test_the_heat_has_the_same_bits_on_any_ranks():
    assert solving.steps(solving.started(cold_stream()), 3)[-1].drift[4] > 0
    Job(cold_stream(), 3).steps(3).outcome().assert_same_bits(on_ranks.outcome(cold_stream(), 3))


@exhaustive
def test_the_heat_is_booked_beside_gravity_a_source_and_a_solid():
    sections = {"gravity": {"acceleration": [0, -50, 0]}, "source": {"energy": "-100 * pressure"}}
    case = cold_stream(mesh={"solid": "x < 0.2 and y < 0.2"}, **sections)
    with mock.patch.object(powell, "require_no_divergence"):  # the field enters the solid
        solver = solving.solved(case)
    found = solver.statistics()
    assert np.flatnonzero(solver.record.drift).tolist() == [4]
    assert min(found["minimum"].values()) > 0
    assert max(found["conservation_error"].values()) < 1e-13


@exhaustive
def test_gravity_keeps_an_atmosphere_that_its_field_holds_up_to_high_order():
    def case(cells):
        state = plasma.plasma("exp(-y)", [0, 0, 0], "exp(-y)/4", ["sqrt(1.5*exp(-y))", 0, 0])
        boundary = {"default": "periodic", "y_lower": "exact", "y_upper": "exact"}
        gravity = {"acceleration": [0, -1, 0]}
        return solving.case(
            mhd(), [4, cells], state, boundary=boundary, exact=state, gravity=gravity
        )

    assert solving.order(case, "pressure", 16) > 2.95


@exhaustive
def test_a_cold_plasma_falls_freely():
    initial = plasma.plasma(2, [0, 0, 0], 1e-4, [3, 4, 5])
    case = solving.case(mhd(), [4, 4], initial, 0.1, gravity={"acceleration": [1, -2, 3]})
    found = plasma.primitives(solving.solved(case))[:, 0, 0]
    np.testing.assert_allclose(found, [2, 0.1, -0.2, 0.3, 1e-4, 3, 4, 5], rtol=1e-8)


@exhaustive
def test_scalars_keep_their_bounds_and_leave_the_flow_alone():
    plain = plasma.shipped("mhd_blast", (20, 20), time_end=0.004, scheme_flux="hllc-hll")
    changes = {"equation.scalars": ["dye", "even"], "initial.dye": "x < 0", "initial.even": 0.3}
    case = plain.replace(changes)
    solver = solving.solved(case)
    found = solver.statistics()
    assert -1e-12 <= found["minimum"]["dye"] < found["maximum"]["dye"] <= 1 + 1e-12
    assert [found[end]["even"] for end in ("minimum", "maximum")] == pytest.approx([0.3, 0.3])
    assert found["conservation_error"]["dye_density"] < 1e-13
    expected = solving.coefficients(solving.solved(plain))
    np.testing.assert_allclose(solving.coefficients(solver)[..., :8, :], expected, atol=1e-9)
    Job(case, 3).steps(4).outcome().assert_same_bits(on_ranks.outcome(case, 4))


@exhaustive
@pytest.mark.parametrize("rate", [1, 1e5], ids=["mild", "stiff"])
def test_a_source_cools_the_gas_to_its_exact_pressure(rate):
    initial = plasma.plasma(1, [0, 0, 0], 2, [3, 4, 5])
    source = {"energy": f"-{rate} * 1.5 * (pressure - 1)"}
    case = solving.case(mhd(), [4, 4], initial, 0.5, source=source)
    found = plasma.primitives(solving.solved(case))[4]
    np.testing.assert_allclose(found, 1 + np.exp(-rate / 2), rtol=1e-5)


@exhaustive
def test_a_divergence_that_comes_in_later_ends_the_run():
    inflow = {"kind": "inflow", **plasma.plasma(1, [1, 0, 0], 1, ["1 + (0.04 < t < 0.06)", 0, 0])}
    initial, boundary = plasma.plasma(1, [1, 0, 0], 1, [1, 0, 0]), {"x_lower": inflow}
    case = solving.case(mhd(), [20], initial, 0.1, boundary=boundary | {"default": "outflow"})
    solver = solving.solved(case)
    with pytest.raises(pbp.RunError, match=r"has reached .*: boundary\.x_lower gives it a div"):
        solver.audit()


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"mesh": {"geometry": "axisymmetric"}}, "mesh.geometry: .* one vector without swirl"),
        (
            {"gravity": {"acceleration": [0, -1, 0], "equilibrium": {"density": 1, "pressure": 1}}},
            "gravity.equilibrium: .* would give magnetic_field a divergence",
        ),
        ({"boundary": {"default": {"kind": "pressure", "pressure": 1}}}, "try far-field"),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(sections, message):
    with pytest.raises(pbp.InputError, match=message):
        solving.case(mhd(), [8, 8], REST, **({"boundary": "outflow"} | sections))


def test_history_and_summary_account_for_the_drift_across_a_restart(tmp_path):
    case = cold_stream(output={"snapshots": 1})
    summary = pbp.run(case, output=tmp_path / "whole", quiet=True).summary
    pbp.run(case.replace({"time.max_steps": 5}), output=tmp_path / "parts", quiet=True)
    pbp.run(case, output=tmp_path / "parts", restart=True, quiet=True)
    text = (tmp_path / "whole" / "history.csv").read_text()
    assert text == (tmp_path / "parts" / "history.csv").read_text()
    rows = [{k: float(v) for k, v in row.items()} for row in csv.DictReader(text.splitlines())]
    for row in rows:  # nothing else changes a total in a periodic box
        for name in (name[6:] for name in row if name.startswith("drift_")):
            first, round_off = rows[0][f"total_{name}"], 1e-15 * abs(rows[0][f"total_{name}"])
            gain = row[f"total_{name}"] - first
            assert row[f"drift_{name}"] == pytest.approx(gain, abs=round_off)
            assert name == "energy" or row[f"drift_{name}"] == 0
    drift, first_energy = (summary["totals"]["energy"][key] for key in ("drift", "initial"))
    assert drift == pytest.approx(rows[-1]["drift_energy"], abs=1e-10 * first_energy)
    assert drift > 1e-4
    errors = [row["divergence_error"] for row in rows]
    assert summary["divergence_error"] == {"final": errors[-1], "largest": max(errors)}
    assert f"{drift:+.4g} to keep the pressure positive" in describe_summary(summary)


def test_a_drift_of_other_totals_in_an_older_snapshot_stays_in_the_books():
    solver = solving.started(plasma.shipped("orszag_tang", (12, 12)))
    earlier = [0.0, *np.arange(1.0, 8)]
    assert list(solving.resumed(solver, drift=earlier).advance(1.0).drift) == earlier
