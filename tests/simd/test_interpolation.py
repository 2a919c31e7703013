"""Tables on arrays, lanes and intervals, against SciPy's interpolation."""

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator
from test_simd import compiled

from pbp.inputs.formula import Scope, read_constants
from pbp.inputs.table_section import TableSection
from pbp.intervals import Interval
from pbp.simd import WIDTH
from pbp.simd.dual import Dual, slopes_of, value_of
from pbp.simd.expressions import expression_text
from pbp.tables.lookups import TableMiss

RANDOM = np.random.default_rng(26)
POINTS = {
    "even": np.linspace(1, 9, 17),
    "uneven": np.sort(RANDOM.uniform(1, 9, 40)),
    "crowded": np.geomspace(1e-6, 1e6, 300),
}


def table_of(**entry):
    return TableSection({"f": entry}, Scope(), ".", {}).tables["f"]


def sample(kinds, scale):
    """A table, SciPy's function, and some arguments, among them the table's own points."""
    random, points = np.random.default_rng(len(kinds)), [POINTS[kind] for kind in kinds]
    values = random.uniform(1, 2, list(map(len, points)))
    to, back = (np.log, np.exp) if scale == "log" else (np.asarray, np.asarray)
    scipys = RegularGridInterpolator(list(map(to, points)), to(values))
    places = [random.uniform(-9, len(x) + 9, 40 * WIDTH).clip(0, len(x) - 1) for x in points]
    for place in places:
        place[:WIDTH] = place[:WIDTH].round()
    at = np.array([np.interp(n, np.arange(len(x)), x) for n, x in zip(places, points, strict=True)])
    table = table_of(points=points, values=values, scale=scale)
    return table, lambda x: back(scipys(to(x).T)), at


each_table = pytest.mark.parametrize(
    "kinds, scale",
    [
        (["even"], "linear"),
        (["uneven"], "log"),
        (["crowded"], "linear"),
        (["crowded", "uneven"], "log"),
        (["uneven", "even", "uneven"], "linear"),
    ],
    ids=str,
)


@each_table
def test_arrays_and_numbers_get_scipys_values(kinds, scale):
    table, scipys, at = sample(kinds, scale)
    assert table(*at) == pytest.approx(scipys(at), rel=1e-13)
    assert table(*at[:, -1].tolist()) == table(*at)[-1]


@each_table
def test_lanes_get_the_values_and_their_slopes(kinds, scale):
    table, scipys, at = sample(kinds, scale)
    dim = len(at)

    def evaluate(given, _, results):
        found = table(*(Dual(given[n], {n: 1.0}) for n in range(dim)))
        results.write(0, [value_of(found), *(slopes_of(found)[n] for n in range(dim))])

    kernel, results = compiled(evaluate), np.zeros((40, 1 + dim, WIDTH))
    for given, result in zip(at.reshape(dim, 40, WIDTH).swapaxes(0, 1), results, strict=True):
        kernel(given.copy(), given.copy(), result)
    values, *slopes = results.swapaxes(0, 1).reshape(1 + dim, -1)
    assert values == pytest.approx(scipys(at), rel=1e-13)
    for n, (x, (lower, upper)) in enumerate(zip(at, table.ranges, strict=True)):
        steps = np.where([x < upper, x <= lower], 1e-7, -1e-7) * x
        ahead, behind = ((scipys(at + h * np.eye(dim)[n][:, None]) - values) / h for h in steps)
        # On a point of the table, the last bit of a logarithm decides which side's slope it is.
        is_behind = (scale == "log") & (abs(slopes[n] - behind) < abs(slopes[n] - ahead))
        expected = np.where(is_behind, behind, ahead)
        assert slopes[n] * x == pytest.approx(expected * x, rel=1e-3, abs=1e-6)
    # A trial value of a solver must never index beyond the table.
    for wild in (np.nan, np.inf, -np.inf, -1e300, 0.0):
        kernel(np.full((dim, WIDTH), wild), at, results[0])
        assert np.array_equal(
            results[0, 0].round(9), np.full(WIDTH, table(*[wild] * dim)).round(9), True
        )


@each_table
@pytest.mark.parametrize("size", [0.01, 1, 4, 100])
def test_an_interval_holds_all_values_in_its_box(kinds, scale, size):
    table, _, lows = sample(kinds, scale)
    random = np.random.default_rng(1)
    widths = size * 0.05 * lows * random.random(lows.shape)
    found = table(*map(Interval, lows, lows + widths))
    inside = table(
        *(lows + widths * random.uniform(-0.2, 1.2, (300, *lows.shape)).clip(0, 1)).swapaxes(0, 1)
    )
    assert (found.low <= inside + 1e-14).all() and (inside <= found.high + 1e-14).all()
    if size < 1:  # most boxes then have their extremes on corners, which the samples reach
        assert np.median(found.high - found.low - np.ptp(inside, axis=0)) < 1e-12


def test_cell_centres_reach_to_the_edges_of_their_cells():
    table = table_of(values=[1, 2, 4], lower=3e6, upper=3e6 + 30)
    assert table(3e6 + np.array([0, 5, 10, 20, 25, 30])).tolist() == [1, 1, 1.5, 3, 4, 4]
    assert table.misses(3e6 + np.array([-0.01, -1e-9, 30, 30.01])).tolist() == [1, 0, 0, 1]


def test_a_point_beside_no_data_takes_its_value_from_the_cells_that_have_some():
    entry = {"values": [[1, 3], [np.nan, np.nan]], "lower": [0, 0], "upper": [2, 2]}
    table = table_of(**entry)
    assert table(np.array([0.5, 0.9, 1.0]), 1.0) == pytest.approx(2)
    assert table.misses(np.array([0.5, 1.0, 1.01, 2.0]), 1.0).tolist() == [0, 0, 1, 1]
    assert table_of(**entry, nodata="nearest")(1.7, 1.5) == 3
    assert table_of(**entry, nodata=7)(1.0, 1.5) == 5
    assert table_of(**entry, nodata=7, outside=-1)(2.1, 1.5) == -1


def formula(text, values=(1, 3)):
    scope = Scope(read_constants({"twice": "2 * f(x)"}), variables=("x",))
    return scope.with_tables({"f": table_of(points=[1, 2], values=list(values))}).formula(text)


@pytest.mark.parametrize(
    "text",
    [
        "where(x >= 1, f(x), 0)",
        "where(x < 1, 0, twice / 2)",
        "(x >= 1) * F(x)",
        "f(x) * (x >= 1)",
        "2 * (x >= 1 and f(x) > 0)",
        "2 - 2 * (x < 1 or f(x) < 0)",
    ],
)
def test_a_call_that_has_no_bearing_may_miss(text):
    assert formula(text)({"x": np.array([0.0, 1.5])}).tolist() == [0, 2]


@pytest.mark.parametrize(
    "text",
    ["f(x)", "f(x) > 9", "max(9, twice)", "where(f(x) > 9, 1, 0)", "where(x > 1, twice, -twice)"],
)
def test_any_other_miss_names_the_table_and_the_place(text):
    message = r"tables.f: at x = 0.5, f\(0.5\) is outside the table: .* from 1 to 2"
    with pytest.raises(TableMiss, match=message):
        formula(text)({"x": np.array([1.5, 0.5])})


def test_a_formula_tells_its_tables_and_its_kernel_their_contents():
    assert formula("twice").tables["f"].ranges == ((1, 2),)
    formulas = [formula("twice", values) for values in ([1, 3], [1.0, 3.0], [1, 4])]
    first, same, other = (expression_text(lambda x, f=f: [f({"x": x[0]})], 1) for f in formulas)
    assert first == same != other
