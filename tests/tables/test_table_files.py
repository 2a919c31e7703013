"""Tables as people and programs save them."""

import pickle
import re
import sys

import numpy as np
import pytest
import rasterio
from support import paths

from pbp.errors import InputError
from pbp.inputs.formula import Scope
from pbp.inputs.table_section import TableSection
from pbp.tables import text_files

#: Written by gdal_translate and gdalwarp 3.13 from a list of x, y and 100.25 + i + 10·j, at the
#: centres of 4 × 3 cells of 10 m. The north-eastern cell has no data.
RASTERS = paths.ROOT / "tests/data/rasters"
X, Y = np.meshgrid(500005 + 10.0 * np.arange(4), 5200005 + 10.0 * np.arange(3), indexing="ij")
HEIGHTS = 100.25 + np.add.outer(np.arange(4), 10 * np.arange(3))
ESRI = (RASTERS / "plain.asc").read_text()


@pytest.fixture
def read(tmp_path):
    def read(contents, name="table.csv", **keys):
        if isinstance(contents, np.ndarray):
            np.save(tmp_path / (name := "table.npy"), contents)
        elif contents is not None:
            data = contents.encode() if isinstance(contents, str) else contents
            (tmp_path / name).write_bytes(data)
        return TableSection({"f": {"file": name, **keys}}, Scope(), tmp_path, {}).tables["f"]

    return read


CURVES = {
    "commas": "0.5,1e-3\n1.5,2\n1000,30.25\n",
    "spaced commas": "0.5, 1e-3,\n1.5 , 2,\n1000, 30.25,",
    "quotes": '"T","cooling, net"\n"0.5","1e-3"\n"1.5","2"\n"1000","30.25"\n',
    "quoted decimal commas": '"0,5","0,001"\n"1,5",2\n1000,"30,25"\n',
    "semicolons": "sep=;\nT;Λ\n0,5;1,0E-03\n1,5;2\n1000;30,25\n;\n",
    "tabs": "T (K)\tcooling rate\n0,5\t0,001\n1,5\t2\n1000\t30,25\n",
    "aligned tabs": "0.5\t\t1e-3\n1.5\t\t2\n1000\t30.25\n",
    "spaces": "   .5   1e-3\n  +1.5  2.\n\n 1000  30.25  \n",
    "title": "Curve 2 of 2021\n3\nTable 3\nT rate\n0.5 1e-3\n1.5 2\n1000 30.25\n",
    "comments": "# 1 2\n% a\n0.5 1e-3 # low\n! 7 8\n1.5 2\n// c\n1000 30.25\n# end",
    "settings": "Metallicity,1.0\nRedshift,0\nT,L\n0.5,1e-3\n1.5,2\n1000,30.25\n",
    "count": "3\n0.5 1e-3\n1.5 2\n1000 30.25\n",
    "margin": ",T,L\n,0.5,1e-3\n,1.5,2\n,1000,30.25\n",
    "descending": "1000,30.25\n1.5,2\n0.5,1e-3\n",
    "fortran": "5.0D-01 1.0d-3\n0.15D+01 0.2+001\n1.0D+03 3.025D1\n",
    "windows": "\ufeff0.5,1e-3\r\n1.5,2\r\n1000,30.25\r\n",
    "utf-16": "T\tΛ\r\n0.5\t1e−3\r\n1.5\t2\r\n1000\t30.25\r\n".encode("utf-16"),
}


@pytest.mark.parametrize("form", CURVES)
def test_text_reads_as_the_clean_file(read, form):
    grid = read(CURVES[form]).grid
    assert grid.axes[0].points.tolist() == [0.5, 1.5, 1000]
    assert grid.whole().tolist() == [1e-3, 2, 30.25]


@pytest.mark.parametrize("columns", [["t", "Net rate"], [2, 4], ["T", 4]])
@pytest.mark.parametrize("heading", ["", "# "])
def test_columns_are_picked_by_name_or_number(read, columns, heading):
    text = f"{heading}site,T,heating,net rate\n-,K,W,W\nA,1,5,10\nB,2,6,30\n"
    assert read(text, columns=columns)(1.5) == 20


@pytest.mark.parametrize(
    "text, keys, message",
    [
        ("1,2\n2,3\n3,x\n", {}, "line 3 has 'x', which is no number"),
        ("T,L\n1,2O\n2,3\n3,4\n", {}, "line 2 has '2O'"),
        ("T,L\nNaN,2\n2,3\n3,4\n", {}, "line 2 has 'NaN'"),
        ("1,2\n#DIV/0!,3\n3,4\n", {}, "line 2 has 'DIV/0'"),
        ("T,L\n1,\n2,3\n3,4\n", {}, "line 2 has an empty cell"),
        ("T,L\n1.5\n2,3\n3,4\n", {}, "line 2 has 1 cell"),
        ("T,L\n1,2,guess\n2,3\n3,4\n", {}, "line 2 has 3 cell"),
        ("T,L\n1 2\n2,3\n3,4\n", {}, "line 2 has 1 cell"),
        ("T,L\nAbc,2\n2,3\n3,4\n", {}, "line 2 has 'Abc'.*begin it with #"),
        ("-Inf 5\n2 3\n3 4\n", {}, "line 1 has '-Inf'"),
        ("3 2\n1e4 1\n1e5 2\n1e6 3\n", {}, "line 1 may give the table's size"),
        ("1 000\t1\n2 000\t2\n", {"columns": [1, 2]}, "line 1 has '1 000'"),
        ("1,2\n2,3,5\n3,4\n", {"columns": [1, 2]}, "line 2 has 3 cell"),
        pytest.param("1 2\n" + "1" * 90000 + "x 1\n3 4\n", {}, "line 2 has '111", id="long cell"),
        ("-1e308 1\n1e308 2\n", {}, "may span at most"),
        ("0 1\n1e-320 2\n1 3\n", {}, "too close"),
        ("4 -23\n5 -22\n", {"scale": "log"}, r"call 10\^f\(log10\(x\)\)"),
        ("1,2\n2,3\n", {"columns": [1, 1]}, "column 1 twice"),
        (b"PK\3\4", {"lower": 0, "upper": 1}, "zip archive"),
        (np.array([1, -9999]), {"lower": 0, "upper": 1, "nodata": -9999}, "-9999 as a value"),
        ("T,L\n,2\n2,3\n3,4\n", {}, "line 2 has an empty cell"),
        ("1,2\n2\n3,4\n", {}, "line 2 has 1 cell"),
        ("1,2\n2,nan\n3,4\n", {}, "line 2 has 'nan'"),
        ("1,2\n2,1e999\n", {}, "line 2 .* too large"),
        ("1,2\n3,3\n2,4\n4,4\n", {}, "line 3 has 2 after 3"),
        ("1,2\n2,3\n2,4\n", {}, "line 3 has 2 after 2"),
        ("1\t2\n1,000\t3\n", {}, "line 2 has '1,000', whose comma may part thousands"),
        ("1,5;2\n1.000;3\n", {}, "line 1 has '1,5'"),
        ("1,2\n2,0\n", {"scale": "log"}, "line 2 has 0, but a log scale"),
        ("1,2\n", {}, "at least 2 values"),
        ("", {}, "do not have two numbers"),
        ("1,2,3\n2,3,4\n3,4,5\n", {}, r"columns = \[1, 2\]"),
        ("0,0,1\n0,1,2\n1,0,3\n", {}, r"no line has the point \(1, 1\)"),
        ("0,0,1\n0,1,2\n1,0,3\n0,1,2\n", {}, "line 4 repeats the arguments of line 2"),
        ("T,rate\n1,2\n2,3\n", {"columns": ["T", "rates"]}, "did you mean 'rate'"),
        ("1,2\n2,3\n", {"columns": [0, 1]}, "columns 1 to 2, and not 0"),
        ("1,2\n2,3\n", {"lower": 0}, "f.lower: has no meaning"),
        ("1,2\n2,3\n", {"outside": "clamp"}, 'f.outside: expected "nearest"'),
        (None, {}, "cannot read .*table.csv: No such file"),
        (np.ones((3, 3)), {}, "f.lower: is missing"),
        (np.ones((2,) * 4), {}, "1 to 3 axes"),
        (np.ones(3, complex), {"lower": 0, "upper": 1}, "real numbers"),
        (np.array([{}, {}]), {"lower": 0, "upper": 1}, "no whole .npy file of numbers"),
        (np.arange(3), {"lower": 1, "upper": 9, "scale": "log"}, r"positive values, and f\(1.44"),
    ],
)
def test_a_flaw_is_refused_with_its_place(read, text, keys, message):
    with pytest.raises(InputError, match=message):
        read(text, **keys)


@pytest.mark.parametrize(
    "text, columns",
    [
        ("T,0.1,1.0\n1,5,10\n2,6,30\n", ["T", "1.0"]),
        ("T,0.1,1.0\n1,5,10\n2,6,30\n", [1, 3]),
        (",T,L\n0,1,10\n1,2,30\n", ["T", "L"]),
        ("T,L,note\n1,10,\n2,30,peak\n3,20,\n", ["T", "L"]),
        ("T,L,error\n1,10,\n2,30,3\n3,20,2\n", [1, 2]),
        ("a,b,c,1,10\na,b,c,2,30\n", [4, 5]),
        ("#T\tL\n1\t10\tH\t0.5\n2\t30\tH\t0.5\tO\t0.1\n3\t20\tH\t0.5\n", [1, 2]),
    ],
)
def test_the_columns_that_are_not_picked_may_hold_anything(read, text, columns):
    assert read(text, columns=columns)(1.5) == 20


def test_a_path_cannot_act_on_the_terminal(read):
    with pytest.raises(InputError, match="cannot read") as refusal:
        read(None, "a\tb\x1b[2J")
    assert str(refusal.value).isprintable()


def test_three_columns_are_a_grid_in_any_order(read):
    rows = [f"{x} {y} {x * y + x}" for x in (1, 2, 5) for y in (-1, 3)]
    table = read("\n".join(np.random.default_rng(0).permutation(rows)))
    assert table.ranges == ((1, 5), (-1, 3))
    assert table(4.0, 0.5) == pytest.approx(6)


@pytest.mark.parametrize("kind", ["<f4", ">f8", "<i2"])
@pytest.mark.parametrize("order", "CF")
def test_an_array_is_indexed_by_x_y_z(read, kind, order):
    values = np.arange(24).reshape(2, 3, 4).astype(kind, order=order)
    table = read(values, lower=[0, 0, 0], upper=[2, 3, "2 * 2"])
    assert pickle.loads(pickle.dumps(table))(1.5, 0.5, 2.0) == table(1.5, 0.5, 2.0) == 13.5


def assert_is_the_site(table):
    assert table.ranges == ((500000, 500040), (5200000, 5200030))
    has_data = (X < 500030) | (Y < 5200020)
    assert (table.misses(X, Y) != has_data).all()
    assert (table(X, Y) == HEIGHTS)[has_data].all()
    assert table(500010.0, 5200007.5) == pytest.approx(103.25, abs=1e-9)
    assert "f(500035, 5200025) is in a cell with no data" in table.describe_miss([X.max(), Y.max()])


@pytest.mark.parametrize("name", ["plain.asc", "area.tif", "point.tif", "packed.tif"])
def test_gdals_files_have_north_up_and_their_cells_in_place(read, name):
    assert_is_the_site(read(None, str(RASTERS / name)))


GRIDS = {
    "centres": ESRI.replace("llcorner    500000.", "llcenter 500005.").replace(
        "llcorner    5200000.", "llcenter 5200005."
    ),
    "capitals and tabs": ESRI.upper().replace(" ", "\t"),
    "windows": "\ufeff" + ESRI.replace("\n", "\r\n"),
    "decimal commas": ESRI.replace(".", ","),
    "default marker": re.sub("NODATA_value.*\n", "", ESRI),
    "wrapped rows": ESRI.replace("111.25 ", "111.25\n"),
}


@pytest.mark.parametrize("form", GRIDS)
def test_other_forms_of_an_esri_grid_read_alike(read, form):
    assert GRIDS[form] != ESRI
    assert_is_the_site(read(GRIDS[form], "site.txt"))


@pytest.mark.parametrize(
    "text, keys, message",
    [
        (ESRI.replace("111.25", "1l1.25"), {}, "line 8 has '1l1.25'"),
        (ESRI.replace("111.25", ""), {}, "11 values.* 4 x 3"),
        (ESRI.replace("111.25", "-nan"), {}, "line 8 has '-nan'.*write nan"),
        (ESRI.replace("nrows", " nrows"), {}, "line 2 is indented"),
        (ESRI.replace("120.25 ", "nan\t"), {}, "line 7 begins with nan"),
        (ESRI + "1 2 3 4\n", {}, "16 values.* 4 x 3"),
        (ESRI, {"nodata": -9999}, "already marks no data"),
        ((RASTERS / "degrees.tif").read_bytes(), {}, "degrees, not lengths"),
        ((RASTERS / "area.tif").read_bytes()[:-20], {}, "GDAL cannot read"),
        (ESRI.replace("NODATA_value", "nodata"), {}, "line 6 has 'nodata'"),
        (ESRI.replace("xllcorner", "xllcenter"), {}, "its header needs"),
    ],
    ids=lambda value: value if len(value) < 40 else "",
)
def test_a_flawed_raster_is_refused(read, text, keys, message):
    with pytest.raises(InputError, match=message):
        read(text, "site", **keys)


def test_a_raster_whose_rows_go_north_reads_alike(read, tmp_path):
    place = rasterio.Affine(10, 1e-15, 500000, 0, 10, 5200000)  # turned by round-off alone
    with rasterio.open(tmp_path / "up.tif", "w", "GTiff", 4, 3, 1, None, place, "float32") as file:
        file.write(np.where(HEIGHTS.max() > HEIGHTS, HEIGHTS, np.nan).T, 1)
    table = read(None, "up.tif")
    assert_is_the_site(table)
    assert table.grid.digest == read(ESRI).grid.digest


@pytest.mark.parametrize(
    "crs, skew, message", [("EPSG:3857", 0, "Mercator .* stretches"), (None, 0.01, "rotated")]
)
def test_a_distorted_raster_is_refused(read, tmp_path, crs, skew, message):
    place = rasterio.Affine(10, skew, 0, skew, -10, 0)
    rasterio.open(tmp_path / "site.tif", "w", "GTiff", 4, 3, 1, crs, place, "float32").close()
    with pytest.raises(InputError, match=message):
        read(None, "site.tif")


def test_without_rasterio_the_error_gives_the_command(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "rasterio", None)
    with pytest.raises(InputError, match="pip install rasterio"):
        read(ESRI)


def test_too_large_a_raster_is_refused_unread(read, tmp_path):
    options = {"transform": rasterio.Affine.scale(2), "dtype": "uint8", "sparse_ok": True}
    rasterio.open(tmp_path / "vast.tif", "w", "GTiff", 40000, 30000, 1, **options).close()
    with pytest.raises(InputError, match="at most 1,073,741,824 values"):
        read(None, "vast.tif")


def test_long_text_is_refused_unread(read, tmp_path):
    with open(tmp_path / "table.csv", "wb") as file:
        file.truncate(text_files.MOST_BYTES + 1)
    with pytest.raises(InputError, match=r"at most 33,554,432 bytes"):
        read(None)


def test_a_large_array_is_read_where_it_is_needed_even_after_it_was_removed(read, tmp_path):
    values = np.random.default_rng(0).random((130, 100, 90), dtype=np.float32)
    table = read(values, lower=[0, 0, 0], upper=[130, 100, 90])
    (tmp_path / "table.npy").unlink()
    assert table(32.0, 5.5, 70.5) == pytest.approx(values[31:33, 5, 70].mean())
    assert table._tiles.is_loaded.sum() == 2
