"""The vector functions against the C library's long doubles, and against its special values."""

import itertools
import math
import platform
from functools import cache

import llvmlite.binding as llvm
import numba
import numpy as np
import pytest
from support import launch

from pbp.simd import WIDTH
from pbp.simd.control import loop
from pbp.simd.expressions import expression_text
from pbp.simd.routine import routine

COUNT = 20_000  # of each kind of argument
HUGE, TINY = np.finfo(float).max, np.finfo(float).smallest_normal
SPECIAL = [0, 5e-324, TINY, 1e-200, 0.5, 1 - 2**-53, 1, 1 + 2**-52, 2, 2.5, 3, 709.7, 709.8, 745]
SPECIAL += [746, 2**52 + 1, 2**53 - 1, 2**53, 2.0**64, 1e200, HUGE, math.inf, math.nan]
SPECIAL = np.array([sign * float(value) for value in SPECIAL for sign in (1, -1)])
NAMES = "exp expm1 tanh log log2 log10 log1p cbrt sin cos power hypot"
FUNCTIONS = [getattr(np, name) for name in NAMES.split()]

each_function = pytest.mark.parametrize("function", FUNCTIONS, ids=NAMES.split())


@cache
def kernel():
    def evaluate(first, second, results, batches):
        for n in loop(batches):
            operands = first[n], second[n]
            results.write(n * len(FUNCTIONS), [f(*operands[: f.nin]) for f in FUNCTIONS])

    traced = routine("test", evaluate)
    return numba.njit(lambda a, b, c: traced(a, b, c, len(c)))


def on_lanes(function, *operands):
    count = len(operands[0])
    results = np.empty((-(-count // WIDTH), len(FUNCTIONS), WIDTH))
    kernel()(*(np.resize(operands[n], len(results) * WIDTH) for n in (0, -1)), results)
    return results[:, FUNCTIONS.index(function)].ravel()[:count]


@np.errstate(all="ignore")
def arguments(function, seed=0, count=COUNT):
    """A row for each operand: ordinary values, any bits, and those where the function is hard."""
    random = np.random.default_rng(seed)

    def between(low, high):
        return random.uniform(low, high, count)

    def sizes(least, most):
        return np.exp2(between(least, most)) * random.choice([-1, 1], count)

    def anything():
        return np.frombuffer(random.bytes(8 * count))

    if function is np.power:
        bases = [between(0.5, 2), between(0.69, 0.72), between(1.39, 1.43), between(0, 100)]
        bases += [1 + sizes(-53, -1), abs(anything()), abs(sizes(-1074, -1020))]
        pairs = [(x, between(-t, t) / np.log(x)) for x in bases for t in (1, 5, 750)]
        pairs += [(x, between(-14, 14)) for x in bases]
        pairs += [(-x, np.rint(between(-750, 750) / np.log(x))) for x in bases]
        return np.hstack([*pairs, (anything(), anything())])
    if function is np.hypot:
        pairs = [(x, x * sizes(-n, n)) for x in (anything(), sizes(-1074, -1000)) for n in (1, 30)]
        return np.hstack([*pairs, (anything(), anything())])
    kinds = [anything(), between(-1, 1), between(-3, 3), between(-40, 40), between(-750, 750)]
    kinds += [sizes(-60, 30), sizes(-1074, -1020), 1 + sizes(-53, 0), sizes(-53, 0) - 1]
    if function in (np.sin, np.cos):
        turns = np.rint(sizes(0, 26)).astype(np.longdouble) * np.arccos(np.longdouble(0))
        kinds += [turns.astype(float), (turns + sizes(-50, 0)).astype(float)]
    return np.hstack(kinds)[None]


@np.errstate(all="ignore")
def ulps(function, operands):
    """The errors, in units of the last place. Zeros, infinities and NaNs must agree as they are."""
    found, exact = on_lanes(function, *operands), function(*operands.astype(np.longdouble))
    rounded = exact.astype(float)
    unit = np.ldexp(np.longdouble(1), np.maximum(np.frexp(exact)[1] - 53, -1074))
    errors = np.where(exact == 0, np.where(found == 0, 0, np.inf), abs(found - exact) / unit)
    errors = np.where(np.isfinite(rounded), errors, np.where(found == rounded, 0, np.inf))
    errors = np.where(np.signbit(found) == np.signbit(rounded), errors, np.inf)
    return np.where(np.isnan(rounded), np.where(np.isnan(found), 0, np.inf), errors)


def assert_within_two_ulp(function, operands):
    if np.finfo(np.longdouble).nmant < 63:
        pytest.skip("long doubles are no more precise than doubles here")
    errors = ulps(function, operands)
    assert errors.max() < 2, operands[:, errors.argmax()].tolist()


@each_function
def test_the_error_is_below_two_ulp_over_all_doubles(function):
    assert_within_two_ulp(function, arguments(function))


@each_function
def test_special_values_are_those_of_c(function):
    operands = np.array(list(itertools.product(SPECIAL, repeat=function.nin))).T
    assert_within_two_ulp(function, operands)


@each_function
def test_a_result_has_the_same_bits_whatever_its_lane_and_the_other_lanes(function):
    operands = arguments(function, count=500)
    order = np.random.default_rng(1).permutation(operands.shape[1])
    alone = on_lanes(function, *operands.repeat(WIDTH, axis=1)).reshape(-1, WIDTH)
    mixed = on_lanes(function, *operands[:, order])
    for lane in alone.T:
        np.testing.assert_array_equal(lane[order], mixed)


def test_results_that_are_doubles_are_exact():
    whole, exponents = np.arange(1.0, 2000), np.arange(-1074.0, 1024)
    twos, tens = np.ldexp(1.0, exponents.astype(int)), np.array([float(10**n) for n in range(23)])
    assert (on_lanes(np.cbrt, -(whole**3)) == -whole).all()
    assert (on_lanes(np.log2, twos) == exponents).all()
    assert (on_lanes(np.log10, tens) == range(23)).all()
    assert (on_lanes(np.power, np.full_like(twos, 2), exponents) == twos).all()
    assert (on_lanes(np.power, np.ones_like(whole), whole / 7) == 1).all()
    assert (on_lanes(np.power, whole / 7, 0 * whole) == 1).all()
    assert (on_lanes(np.hypot, whole / 7, 0 * whole) == whole / 7).all()
    assert on_lanes(np.exp, [0.0]) == on_lanes(np.cos, [0.0]) == 1


def test_mirrored_arguments_keep_a_symmetry_exact():
    x, y = np.random.default_rng(2).uniform(-9, 9, (2, 1000))
    for function, sign in {np.sin: -1, np.tanh: -1, np.cbrt: -1, np.cos: 1}.items():
        assert (on_lanes(function, -x) == sign * on_lanes(function, x)).all()
    assert (on_lanes(np.hypot, x, y) == on_lanes(np.hypot, -y, x)).all()


def test_repeated_calls_are_merged_and_unused_ones_dropped():
    def evaluate(values):
        x = values[0]
        np.log(x)
        values.write(0, [x**1.4, np.exp(x), x**1.4 + 1, x**2.4])

    traced = routine("test", evaluate)
    compiled = numba.njit(lambda values: traced(values))
    compiled(np.ones(4 * WIDTH))
    code = llvm.parse_assembly(compiled.inspect_llvm(compiled.signatures[0]))
    text = str(code.get_function("pbp.test"))
    assert [text.count(f"elementary.{name}(") for name in ("pow", "exp", "log")] == [2, 1, 0]


def test_the_text_that_names_a_kernel_tells_the_functions_apart():
    texts = {expression_text(lambda x, f=f: [f(*x[: f.nin])], 2) for f in FUNCTIONS}
    assert len(texts) == len(FUNCTIONS)


@pytest.mark.exhaustive
@pytest.mark.skipif(platform.machine() != "x86_64", reason="names the features of x86")
def test_all_this_holds_without_fused_multiply_adds():
    plain = {"NUMBA_CPU_NAME": "x86-64", "NUMBA_CPU_FEATURES": "+sse2"}
    done = launch.run("-m", "pytest", "-q", __file__, env=plain)
    assert done.returncode == 0, done.stdout
