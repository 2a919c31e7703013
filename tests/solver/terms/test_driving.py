"""Driven turbulence: the force against NumPy's FFT, and its power against the state's energy."""

import itertools
import math

import numpy as np
import pytest
from support import solving
from support.cutting import Job, random_partition
from support.on_ranks import outcome
from support.solving import rarely

import pbp
from pbp.mesh.cells import Mesh
from pbp.method.basis import basis_values, tensor_gauss_rule
from pbp.solver.terms.driving.random_force import RandomForce

ISOTHERMAL = {"system": "isothermal", "sound_speed": 1}
LUMPY = "exp(3*sin(2*pi*x)*cos(4*pi*y))"
POWER = 0.5


def driven(equation, cells, state, end=0.2, box=(0, 1), sections=(), **keys):
    driving = {"power": POWER, "correlation_time": 0.3, **keys}
    return solving.case(equation, cells, state, end, box=box, driving=driving, **dict(sections))


def stirred_gas(density=1, velocity=(0, 0), pressure=1, cells=(16, 12), **keys):
    return driven(solving.EULER, cells, solving.gas(density, velocity, pressure), **keys)


def first_push(case, time=0.0):
    """The velocity that a step too short for any flow gives to a gas at rest."""
    moment = {"time.start": time, "time.end": time + 1e-10}
    return solving.gas_averages(solving.solved(case.replace(moment)))[1]


def kinetic_energy(solver):
    """Of the polynomials."""
    scheme, series = solver.scheme, solving.coefficients(solver)
    points, weights = tensor_gauss_rule(scheme.degree + 1, scheme.dim)
    density, *momentum = np.moveaxis(series @ basis_values(scheme.degree, points).T, -2, 0)
    per_volume = sum(m * m for m in momentum[: scheme.dim]) / (2 * density)
    return (per_volume @ weights).sum() * solver.problem.mesh.cell_volume


def assert_keeps_its_books(solver, records, gains="energy", power=POWER):
    start, found = records[0], solver.statistics()
    momenta = [name for name in start.totals if name.startswith("momentum")]
    for record in records[1:]:
        size = math.sqrt(start.totals[solver.scheme.names[0]] * power * record.time)
        assert all(abs(record.totals[m] - start.totals[m]) < 1e-13 * size for m in momenta)
        if gains:
            gain = record.totals[gains] - start.totals[gains]
            assert gain == pytest.approx(power * record.time, rel=1e-9)
    assert max(found["conservation_error"].values()) < 1e-12
    return found


def run_and_check(case, most=100_000, **checks):
    solver = solving.started(case)
    records = [solver.record, *solving.steps(solver, most)]
    return solver, records, assert_keeps_its_books(solver, records, **checks)


@pytest.mark.parametrize(
    ("cells", "lengths", "band", "share"),
    [
        ((24, 20), (1, 1), (1, 3), 1),
        ((21, 40), (1.3, 3), (2.5, 6), 0.3),
        ((30, 9), (2, 0.7), (0, 4), 0),
        rarely((13, 10, 12), (1, 0.6, 0.9), (1.5, 3), 0.75),
        rarely((30,), (5,), (2, 7), 0),
    ],
)
def test_the_force_has_its_band_and_its_solenoidal_share(cells, lengths, band, share):
    box, axes = (-0.5, np.subtract(lengths, 0.5)), range(len(cells))
    at_rest = {"velocity": [0] * len(cells), "cells": cells, "box": box}
    push = first_push(stirred_gas(**at_rest, wavenumbers=band, solenoidal=share), time=0.37)
    periods = np.meshgrid(*[np.fft.fftfreq(n, 1 / n) for n in cells], indexing="ij")
    periods = np.stack(periods, axis=-1)
    waves = np.fft.fftn(push, axes=axes) / np.sinc(periods / cells).prod(axis=-1, keepdims=True)
    k = periods * max(lengths) / lengths
    size, energy = np.linalg.norm(k, axis=-1), (abs(waves) ** 2).sum(axis=-1)
    in_band = (size >= max(band[0], 1)) & (size <= band[1])
    assert energy[~in_band].sum() < 1e-12 * energy.sum()
    assert energy[in_band].min() > 1e-7 * energy.sum()
    compressive = abs((waves * k).sum(axis=-1)[in_band] / size[in_band]) ** 2
    assert 1 - compressive.sum() / energy.sum() == pytest.approx(share, abs=1e-6)


def test_the_force_forgets_itself_in_its_correlation_time():
    case = stirred_gas(cells=(32, 32), wavenumbers=[1, 10], correlation_time=2)
    lags = np.array([0.01, 1, 2, 4, 9])
    with solving.one_fingerprint():
        pushes = [[first_push(case, t + lag) for lag in (0, *lags)] for t in (0.3, 100.9, 517.5)]
    found = np.mean([np.corrcoef(np.reshape(each, (6, -1)))[0, 1:] for each in pushes], axis=0)
    assert found == pytest.approx(np.exp(-((lags / 2) ** 2)), abs=0.08)
    assert 1 - found[0] < 1e-4  # white noise in the force's rate would make it 0.005


def test_the_pattern_depends_on_the_time_and_the_seed_alone():
    def force(seed, cells=(9, 9)):
        return RandomForce(Mesh((0, 0), (1, 1), cells), (1, 3), 0.2, 0.5, seed, 2)

    wanderer = force(0)
    smooth = np.array([wanderer.amplitudes(t) for t in np.arange(-0.3, 0.3, 1e-3)])
    assert abs(np.diff(smooth, 4, axis=0)).max() < 1e-7
    assert (wanderer.amplitudes(0.123) == force(0, (50, 20)).amplitudes(0.123)).all()
    assert abs(np.vdot(force(0).amplitudes(0), force(-1).amplitudes(0))) < 0.5


@pytest.mark.parametrize(("density", "velocity"), [(1, (0, 0)), (LUMPY, (0.4, "sin(2*pi*x)"))])
def test_the_energy_rises_at_the_power_and_the_momentum_stays(density, velocity):
    _, _, found = run_and_check(stirred_gas(density, velocity, box=(0, [2, 1]), solenoidal=0.5))
    assert found["totals"]["energy"]["sources"] == pytest.approx(POWER * 0.2)


def test_a_start_from_rest_does_not_shorten_the_steps():
    """Beyond what the flow's own speeds do, and the redo of a first step that raises them."""
    _, records, found = run_and_check(stirred_gas(end=1), 8)
    pairs = itertools.pairwise(records)
    courant = [now.step_size * np.dot(last.wave_speeds, (16, 12)) for last, now in pairs]
    assert courant[0] > 0.4 and min(courant[2:]) > 0.8  # an undriven gas has 0.88
    assert found["rejected_steps"] <= 2


@pytest.mark.parametrize("sign", [1, -1])
def test_a_flow_along_or_against_the_force_is_sped_up_gently(sign):
    push = first_push(stirred_gas())
    flow = sign * push / push.std()
    solver = solving.started(stirred_gas(1, [flow[..., 0], flow[..., 1]], 100, end=1e-3))
    records, before = [solver.record], solving.gas_averages(solver)[1]
    assert_keeps_its_books(solver, records + solving.steps(solver))
    assert abs(solving.gas_averages(solver)[1] - before).max() < 0.1 * abs(before).max()


def test_the_work_goes_into_motion_and_none_into_heat():
    solver = solving.solved(stirred_gas("2 + sin(2*pi*x)", pressure=1e-3, end=0.002))
    assert kinetic_energy(solver) == pytest.approx(POWER * 0.002, rel=1e-3)


@pytest.mark.parametrize("cells", [(24, 24), rarely((16, 16, 16))])
def test_an_isothermal_gas_gains_the_energy_as_motion(cells):
    """For as long as it has no shocks, and its density varies too little to store any."""
    state = {"density": 3, "velocity": [0] * len(cells)}
    case = driven(ISOTHERMAL | {"sound_speed": 4}, cells, state, 0.05, wavenumbers=[1, 2])
    solver, *_ = run_and_check(case, gains=None)
    assert kinetic_energy(solver) == pytest.approx(POWER * 0.05, rel=0.01)


def test_the_kicks_are_of_second_order_in_time():
    def solution(step):
        flow = ["0.3*sin(2*pi*y)", "0.2*cos(2*pi*x)"]
        case = stirred_gas(1, flow, end=0.04, power=0.01, wavenumbers=[1, 1.5], seed=1)
        return solving.coefficients(solving.solved(case.replace({"time.step": step})))

    coarse, middle, fine = map(solution, (4e-3, 2e-3, 1e-3))
    assert np.log2(abs(coarse - middle).sum() / abs(middle - fine).sum()) > 1.9


def cold_blob(seed, **keys):
    chance = np.random.default_rng(seed)
    (a, b), (thin, cold, power) = chance.uniform(0.3, 0.7, 2), 10 ** chance.uniform(-8, 0, 3)
    density = f"where(hypot(x - {a}, y - {b}) < 0.25, 1, {thin})"
    keys = {"power": 1e4 * power, "seed": seed, "solenoidal": chance.uniform(), **keys}
    return stirred_gas(density, pressure=thin * cold, **keys)


@pytest.mark.parametrize("seed", range(3))
def test_cold_gas_beside_a_vacuum_stays_positive(seed):
    case = cold_blob(seed)
    _, _, found = run_and_check(case, 40, power=case.driving.power)
    assert min(found["minimum"].values()) > 0


def test_the_bits_are_the_same_on_any_ranks_and_across_moves_redos_and_restarts():
    case = cold_blob(7, cells=(21, 12), power=30)
    alone, job = outcome(case, 6), Job(case, 3).steps(3)
    assert alone.rejected_steps > 0
    job.move_to(random_partition(np.random.default_rng(0), case.mesh.cells, 3))
    job.steps(3).outcome().assert_same_bits(alone)
    solving.assert_resuming_changes_no_bit(case, 3)


def test_a_redone_step_leaves_no_trace():
    case = cold_blob(7, power=30)
    redone = solving.started(case)
    size = redone.advance(case.time.end).step_size
    assert redone.statistics()["rejected_steps"] > 0
    direct = solving.solved(case.replace({"time.end": size}))
    assert direct.step == 1
    assert solving.coefficients(direct).tobytes() == solving.coefficients(redone).tobytes()


@pytest.mark.exhaustive
def test_stiff_cooling_takes_what_the_force_adds():
    cooling = {"source": {"energy": "-1e5*(pressure - density)"}}
    case = stirred_gas(power=5, end=0.5, sections=cooling)
    solver, _, found = run_and_check(case, gains=None, power=5)
    density, _, pressure = solving.gas_averages(solver)
    assert np.median(pressure / density) == pytest.approx(1, rel=0.05)
    assert 0 < found["totals"]["energy"]["sources"] < 0.8 * 5 * 0.5
    assert found["rejected_steps"] > 0
    Job(case, 2).steps(4).outcome().assert_same_bits(outcome(case, 4))
    solving.assert_resuming_changes_no_bit(case, 3)


@pytest.mark.exhaustive
@pytest.mark.parametrize("system", ["mhd", "isothermal-mhd"])
def test_a_plasma_along_one_axis_is_shaken_across_it(system):
    state = {"density": 1, "velocity": [0, 0, 0], "magnetic_field": [1, 0, 0]}
    equation, more = ({}, {"pressure": 1}) if system == "mhd" else (ISOTHERMAL, {})
    case = driven(equation | {"system": system}, [48], state | more, power=1e-4)
    solver, *_ = run_and_check(case, gains="energy" if more else None, power=1e-4)
    averages = solving.coefficients(solver)[..., 0]
    waves = (averages[:, 2:4] ** 2 + averages[:, -2:] ** 2).sum(axis=1) / 2
    assert waves.mean() == pytest.approx(1e-4 * 0.2, rel=0.02)


@pytest.mark.exhaustive
def test_scalars_ride_along():
    state = solving.gas(LUMPY, [0, 0], 1) | {"dye": "x < 0.5"}
    case = driven(solving.EULER | {"scalars": ["dye"]}, (16, 12), state, power=20)
    _, _, found = run_and_check(case, power=20)
    assert found["minimum"]["dye"] >= 0 and found["maximum"]["dye"] < 1 + 1e-15


@pytest.mark.exhaustive
def test_a_solid_takes_momentum_but_no_energy():
    body = {"mesh": {"solid": "hypot(x - 0.5, y - 0.5) < 0.2"}}
    solver = solving.started(stirred_gas(sections=body))
    before = solver.record.totals["energy"]
    assert solving.steps(solver)[-1].totals["energy"] - before == pytest.approx(POWER * 0.2)


@pytest.mark.exhaustive
def test_water_is_stirred_too():
    state = {"depth": 2, "velocity": [0, 0]}
    case = driven({"system": "shallow-water"}, (24, 24), state, 0.05, wavenumbers=[1, 2])
    assert kinetic_energy(run_and_check(case, gains=None)[0]) == pytest.approx(0.025, rel=0.01)


def test_a_short_correlation_time_is_followed():
    case = stirred_gas(power=1e-6, correlation_time=1e-4)
    assert solving.started(case).advance(1).step_size == pytest.approx(2.5e-5)


def test_the_section_is_written_back_with_its_defaults():
    case = pbp.Case.read("vortex", ["driving.power=1/4", "driving.correlation_time=2"])
    keys = {"power": 0.25, "wavenumbers": [1, 3], "correlation_time": 2, "solenoidal": 1, "seed": 0}
    assert pbp.Case.from_toml(case.to_toml()).to_dict()["driving"] == keys
    assert case.replace({"driving": None}) == pbp.Case.read("vortex")
    assert stirred_gas(velocity=[0], cells=[9]).driving.solenoidal == 0


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("sod", "driving.seed=1", "driving: needs a periodic box, and the sides x_lower and"),
        ("sod", "driving.solenoidal=0.5", "driving.solenoidal: must be 0"),
        ("round_jet", "driving.seed=1", "driving: needs a periodic Cartesian box"),
        ("burgers", "driving.seed=1", "Burgers has 0"),
        ("vortex", "driving.wavenumbers=[1.1,1.3]", "no wave from 1.1 to 1.3 fits this box"),
        ("vortex", "driving.wavenumbers=[0,0.9]", "no wave from 0 to 0.9"),
        ("vortex", "driving.wavenumbers=[3,1]", "needs the least and the greatest"),
        ("vortex", "driving.wavenumbers=2", "needs the least and the greatest"),
        ("vortex", "driving.wavenumbers=[1,1e9]", "may go up to 64 in 2D"),
        ("vortex", "mesh.cells=[32,8]", "3 periods along y need 9 cells, and it has 8"),
        ("vortex", "driving.power=-1", "driving.power: must be greater than 0"),
        ("vortex", "driving.power=x", "driving.power: "),
        ("vortex", "driving.power=", "driving.power: is missing"),
        ("vortex", "driving.correlation_time=0", "driving.correlation_time: must be greater"),
        ("vortex", "driving.solenoidal=1.5", "driving.solenoidal: must be less"),
        ("vortex", "driving.seed=0.5", "driving.seed: must be a whole number"),
        ("vortex", "driving.sead=1", "did you mean 'seed'"),
    ],
)
def test_what_cannot_be_driven_is_refused(name, change, cause):
    with pytest.raises(pbp.InputError, match=cause):
        pbp.Case.read(name, ["driving.power=1", "driving.correlation_time=1", change])
