"""The shipped turbulence, and its comparison with Athena++'s."""

import numpy as np
import pytest
from support import launch
from support.runs import no_picture  # noqa: F401

import pbp
from pbp.studies import turbulence


def test_the_statistics_of_known_fields():
    x = np.broadcast_to(turbulence.MESH.centers()[0][:, None, None], turbulence.MESH.cells)
    density = np.exp(np.where(x < 0.5, -2.9, 1.1))
    velocity = np.sin(2 * np.pi * 5 * x)[..., None] * [0, 3, 4]
    found = turbulence.statistics([(density, velocity), (density, 3 * velocity)])
    assert found["mach"] ** 2 == pytest.approx(62.5)
    assert (found["mean"], found["deviation"]) == pytest.approx((-0.9, 2))
    assert found["spectrum"][4] == pytest.approx(31.25)
    filled = np.flatnonzero(found["distribution"])
    assert np.take(found["ln_density"], filled).tolist() == [-2.875, 1.125]


@pytest.mark.parametrize(
    ("start", "cause"), [(0, "ends before t = 0.1"), (1, "only for the shipped turbulence")]
)
def test_another_run_is_not_compared(start, cause, tmp_path):
    changes = [f"time.start={start}", "time.max_steps=0", "mesh.cells=[8,8]"]
    pbp.run(pbp.Case.read("vortex", [*changes, "time.end=2"]), output=tmp_path, quiet=True)
    assert cause in turbulence.main([str(tmp_path)])


@pytest.mark.exhaustive
def test_a_coarse_run_has_about_athenas_mach_number_and_largest_eddies(tmp_path):
    changes = ["mesh.cells=[16,16,16]", "time.end=0.2", "output.snapshots=8", "driving.seed=1"]
    summary = pbp.run(pbp.Case.read("turbulence", changes), output=tmp_path, quiet=True).summary
    assert summary["rejected_steps"] < 0.1 * summary["steps"]
    steady, theirs = pbp.states(tmp_path)[4:], turbulence.athenas()
    energies = np.mean([state.spectrum()[1] for state in steady], axis=0)
    assert np.sqrt(2 * energies.sum()) == pytest.approx(theirs["mach"], rel=0.2)
    assert energies[1:3].sum() == pytest.approx(sum(theirs["spectrum"][:2]), rel=0.2)
    assert "multiples of 32" in turbulence.main([str(tmp_path)])


@pytest.mark.exhaustive
def test_the_command_draws_both_codes(tmp_path):
    changes = ["time.start=0.1", "time.max_steps=2", "mesh.cells=[64,32,32]"]
    pbp.run(pbp.Case.read("turbulence", changes), output=tmp_path, quiet=True)
    assert "Athena++" in launch.run("-m", "pbp.studies.turbulence", tmp_path).stdout
    assert (tmp_path / "statistics.png").read_bytes().startswith(b"\x89PNG")
