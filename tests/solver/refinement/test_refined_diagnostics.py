"""Probes, integrals, callbacks and messages, whatever the level of their cells."""

import numpy as np
import pytest
from support import schemes, solving
from support.refining import RefinedJob, fixed, random_tree
from support.runs import no_picture, refined_blast  # noqa: F401

import pbp
from pbp.solver.diagnostics.diagnosis import first_cell

CELLS = {1: [21], 2: [13, 6], 3: [10, 3, 4]}
SHARP = [schemes.SHARP_1D, schemes.SHARP_2D, solving.rarely(schemes.SHARP_3D)]


def integrals(job):
    by_rank = job.on_each(lambda solver: solver.integrals.shares(solver.time))
    return [job.solvers[0].integrals.total(shares) for shares in zip(*by_rank, strict=True)]


def on_random_mesh(scheme, density, boundary, ranks):
    axes = "xyz"[: scheme.dim]
    formulas = {"mass": "density", **{f"along_{x}": f"dd{x}(density)" for x in axes}}
    formulas["squares"] = " + ".join(f"dd{x}(density)^2" for x in axes)
    initial = solving.gas(density, [0.3] * scheme.dim, 1)
    case = scheme.case(CELLS[scheme.dim], initial, boundary=boundary)
    job = RefinedJob(fixed(case).replace({"output.integrals": formulas}), ranks)
    return job.refine_to(random_tree(np.random.default_rng(4), job.tree, 5))


@pytest.mark.parametrize("scheme", SHARP, ids=str)
def test_integrals_of_a_polynomial_and_its_derivatives_are_exact(scheme):
    last = "xyz"[scheme.dim - 1]
    job = on_random_mesh(scheme, f"2 + x*{last}", "wall", 1)
    slopes = [1] if scheme.dim == 1 else [0.5, *[0] * (scheme.dim - 2), 0.5]
    exact = [2 + 1 / 3, *slopes, 4 / 3] if scheme.dim == 1 else [2.25, *slopes, 2 / 3]
    assert integrals(job) == pytest.approx(exact, abs=1e-13)


@pytest.mark.parametrize("scheme", SHARP, ids=str)
def test_jumps_at_seams_count_once_with_the_same_bits_on_any_ranks(scheme):
    jobs = (on_random_mesh(scheme, "1 + random(1)", "periodic", ranks) for ranks in (1, 3))
    alone, shared = (integrals(job.steps(2)) for job in jobs)
    assert alone == shared
    assert alone[-1] > 1
    assert alone[1:-1] == pytest.approx([0] * scheme.dim, abs=1e-13)


def test_probes_and_callbacks_see_what_the_snapshots_hold():
    probes = {"overrun": [0.93, 0.11], "coarse": [1.9, 0.7], "corner": [2, 1.5]}
    case, seen = refined_blast(output__probes=probes, time__end=0.03), {}
    names = "density", "velocity", "spin"

    def callback(live):
        if live.time == case.time.end:
            seen.update({(name, n): live.average(name, n) for name in names for n in (0, 2)})
            seen.update(level=live.level, coefficients=live.coefficients, x=live.centers[0])

    result = pbp.run(case, output=False, quiet=True, callback=callback)
    state = result.state
    probed = [result.probes[f"{name}.pressure"][-1] for name in probes]
    assert probed == pytest.approx(state.evaluate("pressure", list(probes.values())), rel=1e-14)
    assert probed[0] > 2
    assert np.array_equal(seen.pop("level"), state.level)
    assert np.array_equal(seen.pop("coefficients"), state.coefficients)
    assert np.array_equal(seen.pop("x"), state.centers[0])
    for (name, level), values in seen.items():
        assert np.array_equal(values, state.average(name, level=level))


def test_a_message_has_the_place_of_a_cell_on_any_level():
    case = schemes.SHARP_1D.case([32], solving.gas("1 + x", [0], 1), boundary="wall")
    job = RefinedJob(fixed(case, where="x < 0.01"), 2)

    def first_beyond(density):
        return job.on_each(
            lambda s: first_cell(
                s.subdomain, s.subdomain.state, s.subdomain.state[:, 0, 0] > density
            )
        )[0]

    assert first_beyond(1.75).startswith(
        "cell [24] of level 0 at x = 0.765625, whose average has density = 1.76"
    )


def test_a_short_step_is_blamed_on_the_cell_that_its_waves_cross_soonest():
    """Sound is fastest on level 0, but at less than twice its speed on level 2."""
    state = solving.gas(1.4, [0], "where(x < 0.75, 1, 2.25)")
    job = RefinedJob(fixed(schemes.SHARP_1D.case([64], state, boundary="wall"), 2, "x < 0.01"), 2)

    def cause():
        return job.on_each(lambda solver: solver._stepper._limit_of_state())[0]

    assert "width 0.003906 along x, with the wave speed 1 in cell [0] of level 2" in cause()
    job.refine_to(job.tree.with_splits([]))
    assert "width 0.01562 along x, with the wave speed 1.5 in cell [48] of level 0" in cause()
