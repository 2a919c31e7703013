"""No name in a CSV file becomes a spreadsheet's formula, and a restart keeps the rows."""

import csv
import shutil
import zlib

import pytest
from support.runs import no_picture, rows_of, small_jet  # noqa: F401

import pbp
from pbp.io.csv_tables import CsvTable, Mark, name_as_typed

CELLS = {
    "=A1": "'=A1",
    "+x": "'+x",
    "-x": "'-x",
    "@SUM(1)": "'@SUM(1)",
    "\tx": "'\tx",
    "  =A1": "'  =A1",
    "＝A1": "'＝A1",
    '"=A1"': '\'"=A1"',
    "'=A1": "''=A1",
    "a;=A1; -2;b": "a;'=A1;' -2;b",
    "a\n=A1": "a\n'=A1",
    "x=-1": "x=-1",
    "(1,-2)": "(1,-2)",
    "'a';b": "'a';b",
}


def test_a_name_that_would_be_a_formula_gets_an_apostrophe_and_reads_back(tmp_path):
    CsvTable(tmp_path / "table.csv", list(CELLS)).start()
    with open(tmp_path / "table.csv", newline="", encoding="utf-8") as file:
        (cells,) = csv.reader(file)
    assert cells == list(CELLS.values())
    assert list(map(name_as_typed, cells)) == list(CELLS)


@pytest.mark.parametrize("delimiter", ",;\t")
def test_no_cell_starts_a_formula_whatever_the_delimiter(tmp_path, delimiter):
    CsvTable(tmp_path / "table.csv", ["step", *CELLS, "\r=A1", 'a;"=A1', "a\t@b"]).start()
    with open(tmp_path / "table.csv", newline="", encoding="utf-8") as file:
        cells = [cell.strip() for row in csv.reader(file, delimiter=delimiter) for cell in row]
    assert [cell for cell in cells if cell.startswith(tuple("=+-@"))] == []


def test_a_table_of_version_0_1_goes_on_from_any_of_its_marks(tmp_path):
    path = tmp_path / "probes.csv"
    table, other = CsvTable(path, ["step", "=p.u"]), CsvTable(path, ["step", "'=p.u"])
    contents = [b"step,=p.u\n0,-1.5\n", b"step,=p.u\n0,-1.5\n1,2.5\n"]
    earlier, later = (Mark(len(data), zlib.crc32(data)) for data in contents)
    path.write_bytes(contents[-1] + b"2,3")
    assert table.holds(later)
    assert not other.holds(later)
    table.start(later)
    table.append([[2, 3.5]])
    assert path.read_bytes() == b"step,'=p.u\n0,-1.5\n1,2.5\n2,3.5\n"
    assert table.holds(earlier)
    assert not other.holds(earlier)


@pytest.mark.parametrize("apostrophes", [True, False])
def test_a_run_with_such_a_probe_restarts_with_its_rows(tmp_path, capsys, apostrophes):
    case = small_jet("output.probes={'-y'=[0.9,-0.1]}", "time.max_steps=4")
    expected = (pbp.run(case, tmp_path / "unbroken").output / "probes.csv").read_bytes()
    folder = pbp.run(case.replace({"time.max_steps": 2}), tmp_path / "out").output
    if not apostrophes:
        (folder / "probes.csv").write_text((folder / "probes.csv").read_text().replace("'", ""))
    origin = shutil.copytree(folder, tmp_path / "origin")
    for output, restart in [(folder, True), (tmp_path / "elsewhere", origin)]:
        pbp.run(case, output, restart=restart)
        assert (output / "probes.csv").read_bytes() == expected
    assert [row["'-y.density"] for row in rows_of(folder / "probes.csv")] == pytest.approx([5] * 5)
    assert "begins at the restart" not in capsys.readouterr().err
