"""One stage of the kernels against plain NumPy, and Theorem 1 on the kernels."""

import numpy as np
import pytest
from support import reference, schemes, solving
from support.random_data import BOUNDS, is_admissible, mild_data, rough_data
from support.schemes import each_scheme

from pbp.method.decomposition import decompose
from pbp.method.integrators import FORWARD_EULER


@each_scheme(lambda scheme: scheme.shock_limiter != "damping")
@pytest.mark.parametrize("drift", [-2, 0, 2], ids=["sonic down", "at rest", "sonic up"])
def test_a_stage_is_the_weak_form_and_then_the_shock_limiter(scheme, drift):
    cells, step = [(43,), (11, 5), (9, 3, 2)][scheme.dim - 1], 1e-6
    box = (0, [1.0, 0.7, 0.4][: scheme.dim])
    initial = {"u": "2*x - 1"} if scheme.is_scalar else None  # sets the detector's scale
    case = scheme.case(cells, initial, box=box, bound_limiter=False, time={"step": step})
    solver = solving.started(case, integrator=FORWARD_EULER)
    before = mild_data(scheme, np.random.default_rng(2 + drift), cells, drift)
    solving.load(solver, before)
    record = solver.advance(1.0)
    after = solving.coefficients(solver)

    change = step * reference.right_hand_side(
        scheme.law, scheme.flux, before, scheme.degree, solver.problem.mesh.spacing
    )
    stepped = before + change
    differs = abs(after - stepped).max(axis=(-2, -1)) > 1e-10 * abs(change).max()
    assert differs.sum() == record.troubled_cells < differs.size
    assert differs.any() == (scheme.shock_limiter != "none")
    limiter = reference.minmod_limited if scheme.shock_limiter == "tvb" else reference.weno_limited
    for cell in zip(*np.nonzero(differs), strict=True):
        expected = limiter(scheme.law, stepped, cell, scheme.degree)
        np.testing.assert_allclose(after[cell], expected, rtol=0, atol=1e-9)


def euler_steps_from_rough_data(scheme, cfl, trials):
    """Each trial's solver, the decomposition for its wave speeds, and its limited data."""
    cells = [(403,), (27, 19), (11, 6, 5)][scheme.dim - 1]
    for stretch in (1, 3.7):
        box = (0, (np.array(cells) * [1, stretch, stretch**-0.5][: scheme.dim]).tolist())
        bounds = BOUNDS if scheme.is_scalar else None
        time = {"step": "bp", "cfl": cfl}
        case = scheme.case(cells, end=1e9, box=box, bounds=bounds, time=time)
        solver = solving.started(case, integrator=FORWARD_EULER)
        for seed in range(trials):
            limited = rough_data(scheme, np.random.default_rng(seed), cells)
            for _ in range(4):  # limiting changes the speeds, and the speeds move the nodes
                node_rates = solving.rates(solver)
                solving.load(solver, limited, node_rates)
                limited = solving.coefficients(solver)
            yield solver, node_rates, limited, solver.advance(1e9)


@each_scheme(lambda scheme: not scheme.is_sharp)
def test_theorem_1_an_euler_step_at_the_limit_keeps_every_average_admissible(scheme):
    c0, fullest = 0.5 if scheme.flux.startswith("hll") else 1.0, 0.0
    for solver, node_rates, limited, record in euler_steps_from_rough_data(scheme, 1, trials=3):
        assert solver.statistics()["rejected_steps"] == 0
        assert is_admissible(scheme, solving.coefficients(solver)[..., 0])
        assert is_admissible(scheme, reference.face_values(limited, scheme.degree))
        if scheme.degree <= 3 or scheme.decomposition != "optimal" or not fullest:
            found = decompose(scheme.degree, node_rates, [1] * scheme.dim, scheme.decomposition)
            at_nodes = reference.values_at(limited, scheme.degree, found.nodes)
            if scheme.degree > 3 and scheme.decomposition == "optimal":
                at_nodes = found.node_weights @ at_nodes / found.node_weights.sum()
            assert is_admissible(scheme, at_nodes)
            fullest = max(fullest, record.step_size / found.step_limit(c0))
    assert fullest == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    "scheme",
    [schemes.ADVECTION, schemes.ADVECTION_P3, schemes.BURGERS, schemes.EULER_1D, schemes.EULER_2D],
    ids=str,
)
def test_a_clearly_longer_step_does_not(scheme):
    *_, (solver, _, _, _) = euler_steps_from_rough_data(scheme, cfl=3, trials=5)
    assert solver.statistics()["rejected_steps"] > 0
    assert is_admissible(scheme, solving.coefficients(solver)[..., 0])
