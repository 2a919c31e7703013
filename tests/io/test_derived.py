"""output.times, output.fields and output.integrals, against calculus."""

import math

import h5py
import numpy as np
import pytest
from support import solving
from support.runs import assert_same_run, no_picture, small_jet  # noqa: F401

import pbp
from pbp.inputs.derived import PointValues

MACH = "hypot(velocity_x, velocity_y) / sqrt(gamma*pressure/density)"
WALLS = {"default": "outflow"}


def begun(case, **output):
    changes = {f"output.{key}": value for key, value in output.items()}
    return pbp.run(case.replace({"time.max_steps": 0, **changes}), output=False)


def swirl(cells=24):
    velocity = ["sin(x)*cos(2*y)", "x*y"]
    state = solving.gas("2 + sin(x + 2*y)", velocity, "3 + x^2")
    return solving.case(solving.EULER, [cells, cells], state, boundary=WALLS)


def swirl_fields(x, y):
    return {
        "vorticity": y + 2 * np.sin(x) * np.sin(2 * y),
        "divergence": np.cos(x) * np.cos(2 * y) + x,
        "schlieren": math.sqrt(5) * abs(np.cos(x + 2 * y)),
        "speed": np.hypot(np.sin(x) * np.cos(2 * y), x * y),
        "push": -2 * x / (2 + np.sin(x + 2 * y)),
    }


def test_derivatives_converge_in_averages_and_at_points():
    points, errors = np.random.default_rng(0).random((200, 2)), []
    for cells in (12, 24):
        state = begun(swirl(cells), fields={"push": "-ddx(pressure)/density"}).state
        at_centres = swirl_fields(*np.meshgrid(*state.centers, indexing="ij"))
        errors.append([abs(state.average(n) - exact).mean() for n, exact in at_centres.items()])
        at_points = swirl_fields(*points.T).items()
        errors[-1] += [abs(state.evaluate(n, points) - exact).mean() for n, exact in at_points]
    assert np.log2(np.divide(*errors)).min() > 1.8
    assert max(errors[1]) < 2e-3


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_curls_follow_the_axes(dim):
    """Linear fields, whose derivatives are given outright."""
    chance = np.random.default_rng(dim)
    state = {**solving.gas(1, [0] * 3, 1), "magnetic_field": [0] * 3}
    derived = solving.case({"system": "mhd"}, [4] * dim, state).derived
    flow, field = chance.normal(size=(2, 3, 3)) * (np.arange(3) < dim)[:, None]  # [axis, component]
    gradients = {"velocity": flow, "magnetic_field": field}

    def slope(name, axis):
        return gradients[name[:-2]][axis, "xyz".index(name[-1])]

    place = PointValues(derived, [0.5] * dim, 0.0, [2.0, 0, 0, 0, 9.0, 0, 0, 0], slope)
    for name, slopes in (("vorticity", flow), ("current", field)):
        curl = sum(map(np.cross, np.eye(3), slopes))
        assert [place[f"{name}_{axis}"] for axis in "xyz"] == pytest.approx(curl, abs=1e-9)
        assert place[name] == pytest.approx(curl[2] if dim == 2 else np.linalg.norm(curl))
    assert place["divergence"] == pytest.approx(np.trace(flow))


@pytest.mark.parametrize("coefficients", ["all", "last"])
def test_fields_are_in_every_snapshot(coefficients, tmp_path):
    fields = {"M": MACH, "fast": "M > 1", "vorticity": "abs(vorticity)", "clock": "t + 0*x"}
    changes = {"output.fields": fields, "output.coefficients": coefficients, "time.end": 2e-4}
    seen = {}
    result = pbp.run(
        small_jet().replace(changes),
        tmp_path,
        callback=lambda block: seen.update({block.time: block.average("vorticity")}),
    )
    for state in pbp.states(tmp_path, run_code=False):
        assert state.field_names[-4:] == tuple(fields)
        sound = np.sqrt(5 / 3 * state.average("pressure") / state.average("density"))
        mach = np.linalg.norm(state.average("velocity"), axis=-1) / sound
        close = {"rel": 1e-14 if state.has_coefficients else 3e-7, "abs": 1e-30}
        assert state.average("M") == pytest.approx(mach, **close)
        assert state.average("mach") == pytest.approx(mach, **{**close, "rel": 1e-6})
        assert np.array_equal(state.average("fast"), mach > 1)
        assert state.average("clock") == pytest.approx(state.time, **close)
        assert state.average("vorticity") == pytest.approx(seen[state.time], **close)
        with h5py.File(state.path) as file:
            assert np.array_equal(file["VTKHDF/CellData/M"][...].T, state.average("M"))
    assert result.state.average("vorticity").max() > 1e3
    region = slice(2, 9, 2), slice(5, 8)
    for name in ("M", "schlieren"):
        assert np.array_equal(
            result.state.average(name, region), result.state.average(name)[region]
        )
    if coefficients == "last":
        with pytest.raises(pbp.InputError, match="holds only cell averages"):
            result.states()[1].average("schlieren")


def test_a_list_names_built_in_fields_whatever_the_constants():
    case = small_jet("constants.mach=3", "initial.velocity=[mach,0]")
    state = begun(case, fields=["mach", "speed"]).state
    assert state.average("mach") == pytest.approx(3 / math.sqrt(5 / 3 * 0.4127 / 5))
    assert pbp.Case.from_toml(state.case_toml).output.fields == {"mach": "mach", "speed": "speed"}


def test_a_field_may_store_a_constant_under_its_own_name():
    fields = {"slope": "slope", "top": "density + slope"}
    state = begun(small_jet("constants.slope=x", "initial.density=1+slope"), fields=fields).state
    assert state.average("top")[:, 0] == pytest.approx(1 + 2 * state.centers[0])


INTEGRALS = {
    "mass": "density",
    "min_kinetic": "density * velocity_y^2 / 2",
    "enstrophy": "vorticity^2",
    "noise": "random(3)",
    "root": "sqrt(x - 0.5)",
}


def test_integrals_are_those_of_the_polynomial():
    result = begun(swirl(), integrals=INTEGRALS, fields={"noise": "random(3)"})
    points, weights = np.polynomial.legendre.leggauss(20)
    x, y = np.meshgrid((1 + points) / 2, (1 + points) / 2)
    exact = {
        "min_kinetic": (2 + np.sin(x + 2 * y)) * (x * y) ** 2 / 2,
        "enstrophy": swirl_fields(x, y)["vorticity"] ** 2,
    }
    found = {name: column[0] for name, column in result.history.items()}
    coarse = begun(swirl(12), integrals=INTEGRALS, fields={"noise": "random(3)"}).history
    for (name, values), order in zip(exact.items(), (4, 2), strict=True):
        errors = [abs(x - weights @ values @ weights / 4) for x in (coarse[name][0], found[name])]
        assert np.log2(errors[0] / errors[1]) > order - 0.1
    assert list(found)[-5:] == list(INTEGRALS)
    assert found["mass"] == pytest.approx(found["total_density"], rel=1e-15)
    assert found["noise"] == pytest.approx(result.state.average("noise").mean(), rel=1e-15)
    assert math.isnan(found["root"])


def test_integrals_follow_the_rows_across_a_restart(tmp_path):
    settings = {"output.integrals": INTEGRALS, "output.fields": {"noise": "random(3)"}}
    case = small_jet("time.end=3e-4", "output.history_every=4").replace(settings)
    sparse = pbp.run(case, tmp_path / "unbroken")
    every = pbp.run(case.replace({"output.history_every": 1}), output=False).history
    assert (np.diff(every["min_kinetic"][:6]) >= 0).all() and np.isfinite(every["enstrophy"]).all()
    assert every["mass"] == pytest.approx(every["total_density"], rel=1e-14)
    for name in ("mass", "min_kinetic", "enstrophy"):
        assert np.array_equal(sparse.history[name], every[name][sparse.history["step"]])
    pbp.run(case.replace({"time.max_steps": 6}), tmp_path / "out")
    assert_same_run(pbp.run(case, tmp_path / "out", restart=True).output, sparse.output)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("cells", "shape", "volume", "moment", "spreading"),
    [
        ([9], {"geometry": "spherical"}, 4 / 3 * math.pi, 4 / 5 * math.pi, 3),
        ([8, 9], {"geometry": "axisymmetric", "solid": "x > 0.5"}, math.pi / 2, math.pi / 4, 2),
        ([3, 4, 5], {}, 1, 1 / 3, 1),
    ],
)
def test_integrals_cover_the_true_fluid(cells, shape, volume, moment, spreading):
    radius = "xyz"[len(cells) - 1]
    state = solving.gas(1, [*[0] * (len(cells) - 1), radius], 10)
    case = solving.case(solving.EULER, cells, state, boundary=WALLS, mesh=shape)
    integrals = {"one": 1, "square": f"velocity_{radius}^2", "growth": "divergence"}
    result = begun(case, integrals=integrals, fields=["divergence"])
    found = [result.history[name][0] for name in integrals]
    assert found == pytest.approx([volume, moment, spreading * volume], rel=1e-9)
    divergence = result.state.average("divergence")
    assert np.array_equal(np.isnan(divergence), result.state.solid)
    assert divergence[~result.state.solid] == pytest.approx(spreading, rel=1e-9)


def test_times_replace_the_even_snapshots(tmp_path):
    case = small_jet("time.end=3e-4").replace({"output.times": np.array([2e-4, 0, 5e-5, 2e-4])})
    times = [0, 5e-5, 2e-4, 3e-4]
    assert [state.time for state in pbp.run(case, tmp_path / "unbroken").states()] == times
    pbp.run(case.replace({"time.max_steps": 7}), tmp_path / "out")
    assert_same_run(pbp.run(case, tmp_path / "out", restart=True).output, tmp_path / "unbroken")
    assert pbp.Case.from_toml(case.to_toml()) == case
    assert case.replace({"output.snapshots": 2}).output.times is None
    for ends in ([], ["3*1e-4"]):
        result = pbp.run(case.replace({"output.times": ends}), output=False)
        assert [state.time for state in result.states()] == [0, 3e-4]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"times": [0.002]}, r"output.times: 0.002 is after time.end, 0.001"),
        ({"times": [-1]}, "is before time.start, 0"),
        ({"fields": {"a": "densty"}}, "output.fields.a: .* did you mean 'density'"),
        ({"fields": ["vortcity"]}, "no such built-in field; did you mean 'vorticity'"),
        ({"fields": ["current"]}, "no such built-in field"),
        ({"fields": {"Pressure": 1}}, "already a field of this name"),
        ({"fields": {"a/b": 1}}, "a name has letters"),
        ({"fields": {"x": 1}}, "another meaning"),
        ({"fields": {"a": "b", "b": 1}}, "'b' .* is not a name"),
        ({"fields": {"a": "ddz(density)"}}, r"'ddz\(density\)' .* is not a name"),
        ({"fields": {"a": "ddx(2*density)"}}, "takes the name of a variable"),
        ({"fields": {"a": [1, 2]}}, "expected a number or a formula"),
        ({"fields": {"ambient_density": 1, "b": "ambient_density"}}, "both a constant and a field"),
        ({"fields": {"gamma": 1, "b": "gamma"}}, "both a parameter and a field"),
        ({"fields": {"a": "ddx(mach)"}}, "of a primitive or conserved variable"),
        ({"integrals": {"time": 1}}, "already has this column"),
        ({"integrals": {"a\nb": 1}}, "printable"),
        ({"integrals": 3}, "expected named formulas"),
    ],
)
def test_a_wrong_request_is_refused(changes, message):
    with pytest.raises(pbp.InputError, match=message):
        small_jet().replace({f"output.{key}": value for key, value in changes.items()})
