"""A long formula keeps its values and its bounds when its far terms are left out."""

import numpy as np
import pytest

from pbp.inputs.expression import Expression
from pbp.intervals import Interval
from pbp.mesh.cells import Mesh
from pbp.mesh.local_terms import with_local_terms

MESH = Mesh((-1.0, 2.0), (1.0, 3.0), (13, 5))
CENTRES = np.random.default_rng(0).uniform(MESH.lower, MESH.upper, (30, 2))
FAR = [f"hypot(x {-x:+}, y - {y})" for x, y in CENTRES]
CHAINS = {
    "mixed sum": "exp(y) + "
    + " - ".join(f"({d} < 0.1) * x + exp(-({d}/0.01)^2)" for d in FAR).replace("-(", "-1*(", 5),
    "max": f"max(0.5, {', '.join(f'{n} * ({d} < 0.2)' for n, d in enumerate(FAR))})",
    "min": f"sin(min({', '.join(FAR)}))",
    "and": " and ".join(f"{d} > 0.1" for d in FAR),
    "product": "*".join(f"where({d} < 0.2, 1 + x, 1.01)" for d in FAR),
    "nested": "".join(f"where({d} < 0.2, {n}*y, " for n, d in enumerate(FAR)) + "x" + ")" * 30,
}


def function_of(text):
    expression = Expression(text)
    return lambda coords: expression.evaluate(dict(zip("xy", coords, strict=True)))


@pytest.mark.parametrize("name", CHAINS)
def test_boxes_of_any_size_enclose_the_formulas_own_values(name):
    formula, rng = function_of(CHAINS[name]), np.random.default_rng(1)
    local = with_local_terms(formula, MESH)
    low = rng.uniform([-1.1, 1.9], MESH.upper, (4000, 2)).T
    high = low + 10 ** rng.uniform(-5, 0, low.shape)
    points = list((low + rng.uniform(0, 1, (9, *low.shape)) * (high - low)).swapaxes(0, 1))
    values, bounds = formula(points), local(list(map(Interval, low, high)))
    np.testing.assert_allclose(local(points), values, rtol=1e-13, atol=1e-14)
    assert ((bounds.low - 1e-12 <= values) & (values <= bounds.high + 1e-12)).all()
    assert not (bounds.switches & (bounds.low == bounds.high)).any()


def test_terms_that_act_everywhere_are_left_as_they_are():
    waves = function_of("+".join(f"sin({n}*x + y)" for n in range(1, 30)))
    assert with_local_terms(waves, MESH) is None
