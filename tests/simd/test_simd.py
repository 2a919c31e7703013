"""Arithmetic on SIMD lanes means what it means on NumPy arrays."""

import math
from functools import cache

import numba
import numpy as np
import pytest

from pbp.errors import InputError
from pbp.simd import WIDTH
from pbp.simd.control import cases, loop, when
from pbp.simd.expressions import expression_text
from pbp.simd.lanes import lane_numbers, lanes_below, window
from pbp.simd.memory import variables
from pbp.simd.routine import routine
from pbp.simd.width import choose_width

UNARY = """negative positive reciprocal square absolute fabs sign floor ceil rint isfinite
logical_not sqrt cbrt exp expm1 log log2 log10 log1p sin cos tan sinh cosh tanh arcsin arccos
arctan arcsinh arccosh arctanh zeros_like ones_like"""
BINARY = """add subtract multiply divide floor_divide remainder power float_power copysign hypot
arctan2 maximum minimum less less_equal greater greater_equal equal not_equal logical_and
logical_or"""
EXPRESSIONS = {
    **{name: lambda a, b, name=name: getattr(np, name)(a) for name in UNARY.split()},
    **{name: getattr(np, name) for name in BINARY.split()},
    **{f"a**{n}": lambda a, b, n=n: a**n for n in (-9, -2, -1, 0, 0.5, 1, 1.5, 3, 3.0)},
    "2**a": lambda a, b: 2**a,
    "constants that fold": lambda a, b: (0 - a) * -1 + 0 * b + 1 * b - 0,
    "products that fuse": lambda a, b: -(a * b) - 3 * (b * b) - abs(a) * 20,
    "NumPy scalars": lambda a, b: np.float64(2) * a + np.int64(3),
    "clip": lambda a, b: np.clip(a, -0.5, abs(b)),
    "where": lambda a, b: np.where((a > 0) & ~(b > 1) | (a == b), a, 7),
    "tests as numbers": lambda a, b: (a > b) * 2.0 + (a > 0) * b + 1 - 1.0 * (b > 0),
}
RNG = np.random.default_rng(0)
A, B = RNG.uniform(-1, 1, (2, 16, WIDTH)) * RNG.choice([1, 4], (2, 16, WIDTH))
A.flat[:8], B.flat[:8] = [1, -1, 2, 0.5, -2.5, 3, 1.5, -3], [1, 1, -2, 0.5, 2, -1, 3, -3]


def compiled(function):
    traced = routine("test", function)
    return numba.njit(lambda a, b, c: traced(a, b, c))


@cache
def every_expression():
    def evaluate(first, second, results):
        results.write(0, [expression(first[0], second[0]) for expression in EXPRESSIONS.values()])

    return compiled(evaluate)


def on_lanes(first, second):
    """By name, each expression's values."""
    results = np.zeros((len(first), len(EXPRESSIONS), WIDTH))
    for row in zip(first, second, results, strict=True):
        every_expression()(*row)
    return dict(zip(EXPRESSIONS, results.swapaxes(0, 1), strict=True))


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_an_expression_agrees_with_numpy(name):
    with np.errstate(all="ignore"):
        expected = EXPRESSIONS[name](A, B)
    np.testing.assert_allclose(on_lanes(A, B)[name], expected, rtol=2e-15, atol=2e-15)


def test_a_value_gets_the_same_bits_in_any_lane():
    moved = on_lanes(np.roll(A, 3), np.roll(B, 3))
    for name, values in on_lanes(A, B).items():
        np.testing.assert_array_equal(moved[name], np.roll(values, 3), err_msg=name)


def test_no_comparison_accepts_nan():
    results = on_lanes(np.full_like(A, np.nan), B)
    for name in ("less", "less_equal", "greater", "greater_equal", "equal", "isfinite"):
        assert not results[name].any()
    assert results["not_equal"].all()


def test_loops_branches_and_masks():
    def halve(values, choice, results):
        value = variables([values[0]])
        for count in loop(50):
            count.leave_if(~(lanes_below(WIDTH - 1) & (value[0] > 1)).any())
            value[0] *= 0.5
        for row in cases(choice, 2):
            with when((value[0] > 1).any()):
                results[row] = value[0] + lane_numbers()
        return count + 100 * (values[0] > 8).bits()

    values, results = np.arange(1.0, WIDTH + 1), np.zeros((2, WIDTH))
    values[-2:] = 20, 64  # on either side of the mask's edge
    assert compiled(halve)(values, 1, results) == 5 + 100 * (0b11 << WIDTH - 2)
    np.testing.assert_array_equal(results, [np.zeros(WIDTH), values / 32 + range(WIDTH)])


def test_loads_and_stores_per_lane():
    def move(values, offsets, results):
        results[0] = values.per_lane(offsets).load()
        results[1] = window(values[0], values[1], 3)
        results[2] = values.element(offsets.integer_element(2))
        results.at(3).per_lane(offsets).store(values[0])
        results.write(5, values.per_lane(offsets).load_consecutive(11))

    offsets = np.array([5, 0, 7, 2, 12, 9, 1, 15])[:WIDTH]
    values, results = A.ravel(), np.zeros(16 * WIDTH)
    compiled(move)(values, offsets, results)
    expected = [*values[offsets], *values[3 : 3 + WIDTH], *[values[7]] * WIDTH, *[0] * 2 * WIDTH]
    expected = np.array([*expected, *values[offsets + np.arange(11)[:, None]].flat])
    np.put(expected, 3 * WIDTH + offsets, values[:WIDTH])
    np.testing.assert_array_equal(results, expected)


@pytest.mark.parametrize(
    ("expression", "advice"),
    [
        (lambda a: a if a > 0 else 0, "np.where"),
        (lambda a: max(a, 0), "np.maximum"),
        (math.sqrt, "not math's"),
        (np.sort, "np.sort is not available"),
    ],
)
def test_what_lanes_cannot_do_is_refused_with_advice(expression, advice):
    with pytest.raises(TypeError, match=advice):
        expression_text(lambda inputs: [expression(*inputs)], 1)


def test_the_text_that_names_a_kernel_tells_expressions_apart():
    def text(expression):
        return expression_text(lambda inputs: [expression(*inputs)], 2)

    nearly = [lambda a, b: a, lambda a, b: b, lambda a, b: 0.1, lambda a, b: 0.1 * a]
    nearly += [lambda a, b: math.nextafter(0.1, 1) * a, lambda a, b: math.nextafter(0.1, 1)]
    assert len(set(map(text, nearly))) == len(nearly)
    assert text(lambda a, b: a * b + 1) == text(lambda x, y: x * y + 1)


def test_the_width_follows_the_cpu_unless_it_is_set(monkeypatch):
    monkeypatch.delenv("PBP_SIMD_WIDTH", raising=False)
    for features, width in {"+avx2,+avx512f": 8, "+avx2,-avx512f": 4, "+neon": 4}.items():
        monkeypatch.setenv("NUMBA_CPU_FEATURES", features)
        assert choose_width() == width
    monkeypatch.setenv("PBP_SIMD_WIDTH", "8")
    assert choose_width() == 8
    monkeypatch.setenv("PBP_SIMD_WIDTH", "6")
    with pytest.raises(InputError, match="PBP_SIMD_WIDTH: expected 4 or 8"):
        choose_width()
