"""The part `taylor_green`, with a mock in place of PyFR. Nothing here asserts a measured time."""

import configparser
import json
import subprocess
from types import SimpleNamespace

import numpy as np
import pytest

from pbp.cli import main
from pbp.studies.bench import taylor_green
from pbp.studies.bench.taylor_green import INTERVAL, SPECTRAL


def test_the_error_is_a_share_of_the_spectral_dissipation():
    assert taylor_green.error(0.125 - 1.1 * (0.125 - SPECTRAL)) == pytest.approx(0.1)
    assert taylor_green.error(SPECTRAL[:5]) == 0


class MockPyFR:
    """On n cells it has the error 100/n⁴, after n⁴ seconds and a set-up of 7."""

    ru_utime = 0.0

    def __call__(self, command, folder):
        if command[1] == "import":
            assert '2 2 "wall"' in (folder / command[2]).read_text()
            (folder / command[2]).rename(folder / command[3])
        else:
            text, case = (folder / command[-1]).read_text(), configparser.ConfigParser()
            assert "\nPr = 0.71\n" in text
            case.read_string(text)
            count = int(command[-2].removesuffix(".pyfrm").rpartition("x")[2])
            self.ru_utime += 7 + count**4 * (float(case["solver-time-integrator"]["tend"]) >= 1)
            energies = np.pi**3 * (0.125 - (1 + 100 / count**4) * (0.125 - SPECTRAL))
            rows = np.column_stack([INTERVAL * np.arange(len(energies)), energies])
            np.savetxt(folder / "energy.csv", rows, delimiter=",", header="t,int-energy")
        return subprocess.CompletedProcess(command, 0, "", "")


@pytest.mark.exhaustive
def test_the_early_vortex_decays_as_the_spectral_one_and_pyfr_brackets_it(tmp_path, monkeypatch):
    peer = MockPyFR()
    usage = SimpleNamespace(getrusage=lambda who: peer, RUSAGE_CHILDREN=None)
    monkeypatch.setattr("pbp.studies.bench.timing.run_program", peer)
    monkeypatch.setattr(taylor_green, "resource", usage)
    given = "--pyfr=true --cells=5 --rounds=2 --patience=1e9 --set=time.end=1"
    assert main(["bench", "taylor_green", *given.split(), f"--output={tmp_path}"]) == 0
    found = json.loads((tmp_path / "taylor_green.json").read_text())
    (ours,), errors = found["pbp"], [mesh["error"] for mesh in found["pyfr"]]
    assert errors[-1] <= ours["error"] < errors[-2]
    assert ours["error"] < 0.04  # the gas is compressible: half the Mach number gives a quarter
    expected = np.array(ours["seconds"]["samples"]) / (100 / ours["error"])
    assert ours["time_ratio"]["samples"] == pytest.approx(expected)
    assert {path.name for path in tmp_path.iterdir()} == {"taylor_green.json", "taylor_green.png"}


@pytest.mark.parametrize(
    ("argument", "cause"),
    [
        ("--pyfr=absent", "no program"),
        ("--set=time.end=13", "ends at 12"),
        ("--set=time.end=0.7", "multiples of 0.5"),
        ("--set=diffusion.viscosity=0.01", "only for the shipped one"),
        ("--set=mesh.cells=[4,4,4]", "--cells"),
    ],
)
def test_bad_input_is_refused(tmp_path, capsys, argument, cause):
    assert main(["bench", "taylor_green", argument, f"--output={tmp_path / 'out'}"]) == 2
    assert cause in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
