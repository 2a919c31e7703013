"""A history that a spreadsheet has saved again is read rightly, or the cause is named."""

import re
import shutil

import numpy as np
import pytest
from support.runs import no_picture  # noqa: F401

import pbp
from pbp.io.csv_tables import read_table
from pbp.plotting.history import draw_history


def tube(steps):
    return pbp.Case.read("sod", [f"time.max_steps={steps}", "output.history_every=2"])


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    return pbp.run(tube(8), tmp_path_factory.mktemp("unbroken"))


def by_row(change):
    return lambda text: "".join(",".join(change(row.split(","))) + "\n" for row in text.split())


def rounded(text):
    return re.sub(r"\d+\.\d+(e-\d+)?", lambda number: f"{float(number[0]):.6G}", text)


def resave(folder, change):
    path = folder / "history.csv"
    changed = change(path.read_text())
    path.write_bytes(changed if isinstance(changed, bytes) else changed.encode())
    return path.read_bytes()


LOSSLESS = {
    "windows": lambda text: "\ufeff" + text.replace("\n", "\r\n"),
    "no last newline": str.strip,
    "quoted": by_row(lambda cells: [f'"{cell}"' for cell in cells]),
    "spaces": lambda text: text.replace(",", ", "),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "unicode text": lambda text: text.replace(",", "\t").encode("utf-16"),
    "title and empty cells": lambda text: "Sod,,\n\n" + text.replace("\n", ",,\n") + ",,\n",
    "columns reversed": by_row(reversed),
    "rows reversed": lambda text: "\n".join([text.split()[0], *text.split()[:0:-1]]),
    "no trailing zeros": lambda text: text.replace(".0,", ","),
}


@pytest.mark.parametrize("stop", [4, 5])
@pytest.mark.parametrize("change", LOSSLESS.values(), ids=LOSSLESS)
def test_the_same_numbers_give_the_same_result(unbroken, tmp_path, capsys, change, stop):
    folder = tmp_path / "out"
    clean = pbp.run(tube(stop), folder).history
    edited = resave(folder, change)
    found = read_table(folder / "history.csv")
    assert found.keys() == clean.keys()
    assert all(np.array_equal(found[name], clean[name]) for name in clean)
    pbp.run(tube(8), folder, restart=True)
    assert (folder / "history.csv").read_bytes() == (unbroken.output / "history.csv").read_bytes()
    if (change, stop) != (str.strip, 5):  # only the row that a restart takes back was changed
        assert (folder / "previous-1/history.csv").read_bytes() == edited
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize("stop", [4, 5])
@pytest.mark.parametrize("output", ["out", "elsewhere"])
def test_rounded_rows_are_kept(unbroken, tmp_path, capsys, stop, output):
    resave(pbp.run(tube(stop), tmp_path / "out").output, rounded)
    history = pbp.run(tube(8), tmp_path / output, restart=tmp_path / "out").history
    assert "history.csv goes on from rows that were rounded" in capsys.readouterr().err
    for name, values in unbroken.history.items():
        assert history[name] == pytest.approx(values, rel=1e-5)
        assert np.array_equal(history[name][3:], values[3:])


def test_the_rows_of_another_run_are_not_taken_for_its_own(tmp_path, capsys):
    other = pbp.run(tube(4).replace({"time.cfl": 0.999}), tmp_path / "other").output
    shutil.copy(other / "history.csv", pbp.run(tube(4), tmp_path / "out").output)
    assert list(pbp.run(tube(8), tmp_path / "out", restart=True).history["step"]) == [6, 8]
    assert "other numbers than the run wrote" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (by_row(lambda cells: cells[:2] + cells[3:]), "has no column 'step_size'"),
        (by_row(lambda cells: cells[:5] + cells[6:]), "has no column 'max_density'"),
        (by_row(lambda cells: cells[:-1]), "has no column 'troubled_cells'"),
        (by_row(lambda cells: [*cells, cells[1]]), "has two columns named 'time'"),
        (lambda text: text.replace("\n2,", "\n####,"), "line 3 has '####' for 'step'"),
    ],
)
def test_what_is_wrong_is_named_and_nothing_is_lost(tmp_path, capsys, change, cause):
    edited = resave(pbp.run(tube(4), tmp_path).output, change)
    with pytest.raises(pbp.InputError, match=cause):
        draw_history(tmp_path)
    assert list(pbp.run(tube(8), tmp_path, restart=True).history["step"]) == [6, 8]
    assert cause in capsys.readouterr().err
    assert (tmp_path / "previous-1/history.csv").read_bytes() == edited
