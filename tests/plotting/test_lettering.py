"""Titles and names in pictures: as typed, of bounded length, and never as boxes without a word."""

import matplotlib
import numpy as np
import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager
from matplotlib.text import Text
from support.painted import paint

from pbp import Case, load
from pbp.cli import main
from pbp.io.csv_tables import CsvTable
from pbp.plotting import canvas
from pbp.plotting.canvas import new_figure, save_picture
from pbp.plotting.history import draw_history
from pbp.plotting.pictures import Options, draw_state

HISTORY = ["step", "time", "step_size", "wave_speed_x", "total_u", "scaled_cells", "troubled_cells"]


def titled(folder, title, number=0):
    case = Case.read("sod").replace({"title": title, "mesh.cells": 4})
    return paint(folder, case, lambda x: [1 + x, 0, 1], time=0.125, number=number)


def with_probes(folder, names):
    columns = ["step", "time", *(f"{name}.u" for name in names)]
    for name, names in {"history.csv": HISTORY, "probes.csv": columns}.items():
        table = CsvTable(folder / name, names)
        table.start()
        table.append([[1] * len(names)])
    return draw_history(folder)


@pytest.fixture
def installed(monkeypatch):
    """The machine's fonts, at first none. Matplotlib's stored list knows only its own."""
    paths = []
    own = [f for f in font_manager.fontManager.ttflist if matplotlib.get_data_path() in f.fname]
    monkeypatch.setattr(font_manager.fontManager, "ttflist", own)
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: paths)
    canvas._families_with.cache_clear()
    yield paths
    canvas._families_with.cache_clear()


def font_of_blocks(path, characters):
    """Every glyph is a black square."""
    pen = TTGlyphPen(None)
    pen.moveTo((0, 0))
    for corner in [(0, 1000), (1000, 1000), (1000, 0)]:
        pen.lineTo(corner)
    pen.closePath()
    builder = FontBuilder(1000)
    builder.setupGlyphOrder([".notdef", "block"])
    builder.setupCharacterMap(dict.fromkeys(map(ord, characters), "block"))
    builder.setupGlyf({".notdef": TTGlyphPen(None).glyph(), "block": pen.glyph()})
    builder.setupHorizontalMetrics(dict.fromkeys([".notdef", "block"], (1000, 0)))
    builder.setupHorizontalHeader(ascent=1000, descent=0)
    builder.setupNameTable({"familyName": path.stem, "styleName": "Regular", "psName": path.stem})
    builder.setupOS2(usWeightClass=500)
    builder.setupPost()
    builder.save(path)
    return str(path)


def test_a_title_takes_its_glyphs_from_the_fonts_that_have_them(
    installed, tmp_path, capsys, caplog
):
    (tmp_path / "broken.ttf").write_text("no font")
    installed.append(str(tmp_path / "broken.ttf"))
    installed.append(font_of_blocks(tmp_path / "Han.ttf", "衝撃波"))
    installed.append(font_of_blocks(tmp_path / "Thai.ttf", "ก"))
    figure = new_figure(2, 1, "衝撃波ก")
    for name in ("title.pdf", "title.svg", "title.png"):
        save_picture(figure, tmp_path / name)
    ink = 1 - matplotlib.image.imread(tmp_path / "title.png")[..., 0]
    side = figure.texts[0].get_fontsize() * figure.dpi / 72
    assert np.sum(ink) == pytest.approx(4 * side**2, rel=0.1)
    assert (capsys.readouterr().err, caplog.text) == ("", "")


@pytest.mark.parametrize("flags", [[], ["--animate"], ["--output", "picture.svg"]])
def test_glyphs_that_no_font_has_get_one_warning(installed, tmp_path, monkeypatch, capsys, flags):
    monkeypatch.chdir(tmp_path)
    installed.append(font_of_blocks(tmp_path / "Part.ttf", "管"))
    for number in range(2):
        titled(tmp_path, "Ударная 激波管", number)
    assert main(["plot", ".", "--field", "density", *flags]) == 0
    (warning,) = capsys.readouterr().err.splitlines()
    assert "shows boxes for '波激', which no installed font has" in warning
    assert "fonts-noto-cjk" in warning


@pytest.mark.parametrize("piece", ["shock ", "x", "波", "e\u0301\u0301"])
def test_a_long_title_is_cut_to_what_fits_and_keeps_the_time(installed, tmp_path, piece):
    installed.append(font_of_blocks(tmp_path / "Wave.ttf", "波"))
    state = load(titled(tmp_path, "Start " + piece * 30_000))
    figure = draw_state(state, Options(fields=["density"]))
    title = figure.get_suptitle()
    assert title.startswith("Start")
    assert title.replace("\n", " ").endswith("t = 0.125")
    assert len(title) < 250
    assert title.count("\n") < canvas.MOST_TITLE_LINES
    assert figure.texts[0].get_window_extent().width < figure.bbox.width


def test_long_names_and_many_names_are_cut_short(tmp_path):
    figure = with_probes(tmp_path, ["n" * 200_000 + "_end", *range(30)])
    legend = figure.axes[-1].get_legend()
    assert legend.get_texts()[0].get_text().endswith("n_end")
    assert (len(legend.get_texts()), legend.get_title().get_text()) == (10, "10 of 31")
    assert len(figure.axes[-1].lines) == 31
    assert max(len(text.get_text()) for text in figure.findobj(Text)) == canvas.LONGEST_LABEL


@pytest.mark.parametrize("parse_math", [True, False])
def test_names_are_drawn_as_typed(tmp_path, parse_math):
    names = ["$a$", r"\$ $\frac$", "_hidden", "=1+1", "a;-b", "# 1, 'first'"]
    with matplotlib.rc_context({"svg.fonttype": "none", "text.parse_math": parse_math}):
        save_picture(with_probes(tmp_path, names), tmp_path / "history.svg")
    drawn = (tmp_path / "history.svg").read_text("utf-8")
    assert [name for name in names if f">{name}<" not in drawn] == []


def test_a_title_from_a_folders_name_may_hold_anything():
    assert new_figure(4, 1, "a\x1bb\udce9c").get_suptitle() == "a b c"
