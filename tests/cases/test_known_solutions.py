"""Shipped cases, and users' own, against answers that are known exactly."""

import numpy as np
import pytest
from support import riemann
from support.runs import no_picture  # noqa: F401

import pbp
from pbp.studies.references import sedov

SOD = (1, 0, 1), (0.125, 0, 0.1)
APART = (1, -2, 0.4), (1, 2, 0.4)
VACUUM = (1, -4, 0.4), (1, 4, 0.4)
LEBLANC = (1, 0, 1 / 15), (1e-3, 0, 2 / 3 * 1e-10)


@pytest.fixture
def solve(tmp_path):
    def solve(name, changes):
        case = pbp.Case.read(name).replace({"output.snapshots": 1, **changes})
        summary = pbp.run(case, output=tmp_path, quiet=True).summary
        assert summary["status"] == "finished"
        return pbp.load(tmp_path), summary

    return solve


@pytest.mark.parametrize(
    ("states", "gamma", "published"),
    [
        (SOD, 1.4, "0.30313 0.92745 0.42632 0.26557"),
        (APART, 1.4, "0.00189 0.00000 0.02185 0.02185"),
        (((1, 0, 1000), (1, 0, 0.01)), 1.4, "460.894 19.5975 0.57506 5.99924"),
        (LEBLANC, 5 / 3, "0.000515578 0.621839 0.0540793 0.0040000"),
    ],
)
def test_riemann_solver_gives_the_published_star_states(states, gamma, published):
    left, right = riemann.star_states(*states, gamma)
    for value, digits in zip([left[2], left[1], left[0], right[0]], published.split(), strict=True):
        assert abs(value - float(digits)) < 10.0 ** -len(digits.partition(".")[2])


@pytest.mark.parametrize("states", [SOD, APART, VACUUM])
def test_riemann_solution_conserves_mass(states):
    (left, right), speed = states, np.linspace(-6, 6, 240_001)
    mass = np.trapezoid(riemann.solution(left, right, speed)[0], speed)
    assert mass == pytest.approx(left[0] * (6 + left[1]) + right[0] * (6 - right[1]), abs=1e-4)


@pytest.mark.parametrize(
    ("name", "overrides", "states", "jump"),
    [
        ("double_rarefaction", [], APART, 0.5),
        ("double_rarefaction", ["constants.speed=4"], VACUUM, 0.5),
        ("leblanc", [], LEBLANC, 3),
    ],
)
def test_exact_formulas_of_a_case_agree_with_the_riemann_solver(name, overrides, states, jump):
    case = pbp.Case.read(name, overrides)
    x, end = np.linspace(*case.mesh.lower, *case.mesh.upper, 200), case.time.end
    expected = riemann.solution(*states, (x - jump) / end, case.equation.instance.gamma)
    is_gas = expected[0] > 0
    for ours, theirs in zip(case.exact([x], end), expected, strict=True):
        np.testing.assert_allclose(ours[is_gas], theirs[is_gas], rtol=1e-5, atol=1e-15)


def orders(errors):
    return np.log2(np.divide(errors[:-1], errors[1:]))


@pytest.mark.parametrize(
    ("name", "changes", "states", "gamma", "jump", "coarse"),
    [
        ("sod", {}, SOD, 1.4, 0.5, 60),
        ("double_rarefaction", {}, APART, 1.4, 0.5, 480),
        ("double_rarefaction", {"constants.speed": 4, "time.end": 0.09}, VACUUM, 1.4, 0.5, 240),
        ("leblanc", {}, LEBLANC, 5 / 3, 3, 60),
    ],
    ids=["sod", "near vacuum", "vacuum", "leblanc"],
)
def test_shock_tube_converges(solve, name, changes, states, gamma, jump, coarse):
    """The error of a strong centred rarefaction falls like h log h, which takes finer meshes."""
    errors = []
    for cells in (coarse, 4 * coarse):
        state, summary = solve(name, {**changes, "mesh.cells": cells})
        x = np.linspace(*state.mesh.lower, *state.mesh.upper, 40 * cells + 1)[1::2]
        exact = riemann.solution(*states, (x - jump) / state.time, gamma)[0]
        errors.append(np.mean(abs(state.average("density") - exact.reshape(cells, -1).mean(1))))
        assert min(summary["minimum"].values()) > 0
    # Shocks and kinks converge at order 1, and a contact of a third-order scheme at order 3/4.
    assert errors[1] < errors[0] / 4**0.8
    assert errors[1] < 1.1e-3


@pytest.mark.exhaustive
def test_tube_is_the_same_along_each_axis(solve):
    profiles = []
    for axis, name in enumerate("xyz"):
        tube = {
            "mesh": {"lower": [0] * 3, "upper": [1] * 3, "cells": np.roll([32, 2, 2], axis)},
            "initial.density": f"where({name} < 0.5, 1, 0.125)",
            "initial.pressure": f"where({name} < 0.5, 1, 0.1)",
            "initial.velocity": [0] * 3,
        }
        state, _ = solve("sod", tube)
        profiles.append(np.moveaxis(state.average("density"), axis, -1))
    exact = riemann.solution(*SOD, (state.centers[2] - 0.5) / state.time)[0]
    assert np.mean(abs(profiles[0] - exact)) < 0.015
    np.testing.assert_allclose(profiles, np.broadcast_to(profiles[0][0, 0], (3, 2, 2, 32)), 1e-10)


def radii(state):
    return np.linalg.norm(np.meshgrid(*state.centers, indexing="ij"), axis=0)


@pytest.mark.parametrize(
    ("name", "cells", "end", "energy"),
    [("sedov2d", [36] * 2, 1, 0.244816), ("sedov3d", [12] * 3, 0.5, 0.851072 / 8)],
)
def test_sedov_shock_lies_within_a_cell_of_its_radius(solve, name, cells, end, energy):
    """The coarse 3D run ends early, before its smeared shock touches the far walls."""
    state, _ = solve(name, {"mesh.cells": cells, "time.end": end})
    assert state.average("energy").sum() * state.mesh.cell_volume == pytest.approx(energy, 1e-7)
    density, radius = state.average("density"), radii(state)
    shock, width = end ** (2 / (2 + len(cells))), state.mesh.spacing[0]
    exact = sedov.density_averages(state.mesh, 1.4, shock)
    ours, theirs = (np.average(radius, weights=np.maximum(d - 1, 0)) for d in (density, exact))
    assert abs(ours - theirs) < width  # the exact shell's own centre lies 5% behind its shock
    axis, diagonal = (slice(None), *[0] * (len(cells) - 1)), np.diag_indices(cells[0], len(cells))
    for ray, step in [(axis, width), (diagonal, width * np.sqrt(len(cells)))]:
        assert abs(radius[ray][density[ray].argmax()] - shock) < step
    assert density.max() < 6


def test_closed_box_keeps_mass_and_energy_while_a_blast_echoes(solve):
    last, _ = solve("sedov2d", {"mesh.cells": [12, 9], "time.end": 6})
    first = pbp.load(last.path.with_name("snapshot_0000.hdf"))
    assert last.average("pressure").min() > 0.01  # the blast has reached the farthest corner
    for name in ("density", "energy"):
        assert last.average(name).sum() == pytest.approx(first.average(name).sum(), rel=1e-13)


def test_noh_shock_position_and_plateau(solve):
    state, _ = solve("noh", {"mesh.cells": [40, 40], "mesh.upper": [0.3, 0.3]})
    density, radius = state.average("density"), radii(state)
    shocked_area = np.count_nonzero(density > (16 + 4) / 2) * state.mesh.cell_volume
    assert np.sqrt(4 * shocked_area / np.pi) == pytest.approx(0.6 / 3, abs=state.mesh.spacing[0])
    assert density[(radius > 0.08) & (radius < 0.17)].mean() == pytest.approx(16, rel=0.05)


def test_burgers_keeps_its_bounds_and_converges(solve):
    errors = []
    for cells in (16, 32, 64):
        _, summary = solve("burgers", {"mesh.cells": [cells, cells]})
        assert -1 - 1e-14 <= summary["minimum"]["u"] < summary["maximum"]["u"] <= 0.8 + 1e-14
        errors.append(summary["errors"]["u"]["l1"])
    assert orders(errors).min() > 0.9


def test_dam_break_converges_to_ritters_solution(solve):
    summaries = [solve("shallow_water", {"mesh.cells": cells})[1] for cells in (60, 120, 240)]
    assert all(summary["minimum"]["depth"] > 0 for summary in summaries)
    assert orders([summary["errors"]["depth"]["l1"] for summary in summaries]).min() > 0.95


def kpp_by_lax_friedrichs(cells):
    """A monotone scheme, which is sure to find the entropy solution. Its step is half a cell."""
    x = (np.arange(cells) + 0.5) * 4 / cells - 2
    u = np.where(x[:, None] ** 2 + (x - 0.5) ** 2 < 1, 7 * np.pi / 2, np.pi / 4).astype("float32")
    for _ in range(cells // 2):
        fluxes = enumerate([np.sin(u), np.cos(u)])
        u = sum(np.roll(u + f, 1, axis) + np.roll(u - f, -1, axis) for axis, f in fluxes) / 4
    return u


@pytest.mark.exhaustive
def test_kpp_keeps_its_bounds_and_approaches_the_entropy_solution(solve):
    reference, errors = kpp_by_lax_friedrichs(384), []
    for cells in (24, 48):
        state, summary = solve("kpp", {"mesh.cells": [cells, cells]})
        assert summary["minimum"]["u"] == pytest.approx(np.pi / 4, abs=1e-13)
        assert summary["maximum"]["u"] == pytest.approx(7 * np.pi / 2, abs=1e-13)
        averages = reference.reshape(cells, 384 // cells, cells, -1).mean((1, 3))
        errors.append(np.mean(abs(state.average("u") - averages)))
    assert orders(errors).min() > 1


def test_states_from_python_run_and_restart_as_formulas_do(solve, tmp_path):
    def wave(x, t):
        return {"density": 2 + np.sin(2 * np.pi * (x - t)), "velocity": 1, "pressure": 1}

    formulas = {"density": "2 + sin(2*pi*(x - t))", "velocity": 1, "pressure": 1}
    changes = {"mesh.cells": 32, "boundary.default": "exact", "output.snapshots": 1}
    expected, _ = solve("sod", {**changes, "initial": formulas, "exact": formulas})

    case = pbp.Case.read("sod").replace({**changes, "initial": wave, "exact": wave})
    pbp.run(case.replace({"time.max_steps": 5}), output=tmp_path / "script", quiet=True)
    summary = pbp.run(case, output=tmp_path / "script", restart=True, quiet=True).summary
    assert summary["errors"]["density"]["l2"] < 1e-3
    np.testing.assert_array_equal(pbp.load(tmp_path / "script").coefficients, expected.coefficients)
