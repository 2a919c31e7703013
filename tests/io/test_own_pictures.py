"""A picture that pbp did not make under that name is never overwritten."""

import pytest
from matplotlib.figure import Figure
from PIL import Image
from support.runs import contents

import pbp
from pbp.cli import main
from pbp.plotting import pictures


@pytest.fixture(autouse=True)
def small_pictures(monkeypatch):
    monkeypatch.setattr(pictures, "_figure", lambda *_: Figure((0.1, 0.1)))
    monkeypatch.setattr("pbp.plotting.history.draw_history", lambda _: Figure((0.1, 0.1)))


def tube(folder, steps, **options):
    return pbp.run(pbp.Case.read("sod", [f"time.max_steps={steps}"]), folder, quiet=True, **options)


@pytest.mark.parametrize(
    ("flags", "name"),
    [([], "checkpoint.png"), (["--history"], "history.png"), (["--animate"], "animation.gif")],
)
def test_plot_replaces_only_its_own_unchanged_picture(tmp_path, capsys, flags, name):
    def plot(*more):
        assert main(["plot", str(tmp_path), *flags, *more]) == 0
        return capsys.readouterr().out.strip()

    tube(tmp_path, 1)
    path, second = tmp_path / name, tmp_path / name.replace(".", "-2.")
    assert plot() == plot() == str(path)
    with Image.open(path) as image:
        image.load()
        edited = image.resize((3, 3))
    for make in (lambda: edited.save(path), lambda: plot("--output", str(path))):
        make()
        mine = path.read_bytes()
        assert plot() == plot() == str(second)
        assert path.read_bytes() == mine


def test_a_run_keeps_a_final_picture_that_is_not_its_own(tmp_path):
    tube(tmp_path, 1)
    tube(tmp_path, 2, restart=True)
    assert not list(tmp_path.glob("previous-*"))
    (tmp_path / "final.png").write_bytes(b"annotated")

    def draw_mine(block):
        (tmp_path / "final.png").write_bytes(b"from a callback")

    tube(tmp_path, 3, restart=True, callback=draw_mine)
    assert contents(tmp_path / "previous-1")["final.png"] == b"annotated"
    assert contents(tmp_path)["final.png"] == b"from a callback"
    assert contents(tmp_path)["final-2.png"].startswith(b"\x89PNG")
