"""A solid parts the cells as it parts the fluid, or is refused. No kernel is needed."""

import numpy as np
import pytest
from scipy import ndimage
from support import solving

import pbp
from pbp.inputs.expression import Expression
from pbp.solver.problem import Problem
from pbp.solver.stepping.estimate import require_sound_start

CELLS = {1: [23], 2: [20, 17], 3: [11, 12, 10]}
each_dim = pytest.mark.parametrize("dim", [1, 2, solving.rarely(3)])


def staircase(dim, solid, boundary="wall", cells=None):
    """The mask of a case that is accepted, and the coordinates of the centres."""
    cells, rest = cells or CELLS[dim], solving.gas(1, [0] * dim, 1)
    problem = Problem(
        solving.case(solving.EULER, cells, rest, boundary=boundary, mesh={"solid": solid})
    )
    require_sound_start(problem)
    centres = np.meshgrid(*problem.mesh.centers(), indexing="ij")
    return problem.is_solid(list(np.indices(cells))), np.array(centres)


def assert_parted(solid, beyond):
    rooms = ndimage.label(~solid)[0]
    near, far = set(rooms[~solid & ~beyond]), set(rooms[~solid & beyond])
    assert near
    assert far
    assert not near & far


def distance(centre):
    return "sqrt(" + "+".join(f"({a} - {c})^2" for a, c in zip("xyz", centre, strict=False)) + ")"


@each_dim
@pytest.mark.parametrize("half", [0.02, 0.004, 1e-9])
def test_a_plate_at_any_slant_parts_the_cells(dim, half):
    rng = np.random.default_rng(dim)
    for _ in range(4):
        normal = rng.normal(size=dim)
        normal /= np.linalg.norm(normal)
        offset = normal @ rng.uniform(0.4, 0.6, dim)
        across = "+".join(f"{n}*{x}" for n, x in zip(normal, "xyz", strict=False))
        solid, centres = staircase(dim, f"abs({across} - {offset}) < {half}")
        height = np.tensordot(normal, centres, 1) - offset
        assert_parted(solid, height > 0)
        assert abs(height[solid]).max() < half + abs(normal) @ (0.5 / np.array(CELLS[dim]))


@each_dim
@pytest.mark.parametrize("thickness", [0.03, 1e-7])
def test_so_does_a_shell(dim, thickness):
    centre = np.array([0.52, 0.47, 0.5][:dim])
    solid, centres = staircase(dim, f"0.3 < {distance(centre)} < {0.3 + thickness}")
    assert_parted(solid, np.linalg.norm(centres.T - centre, axis=-1).T > 0.3)


def test_so_does_a_python_function():
    solid, (x, y) = staircase(2, lambda x, y: abs(x - 0.3 - 0.37 * y) < 0.003)
    assert_parted(solid, x - 0.3 - 0.37 * y > 0)


@each_dim
@pytest.mark.parametrize("sides", ["periodic", "outflow"])
@pytest.mark.parametrize(("plate", "layer"), [("0.001 < {} < 0.002", 0), ("{} > 0.999", -1)])
def test_a_plate_between_a_side_and_the_first_centres_closes_it(dim, sides, plate, layer):
    for axis in range(dim):
        solid, _ = staircase(dim, plate.format("xyz"[axis]), sides)
        assert solid.take(layer, axis).all()
        assert solid.sum() == solid.take(layer, axis).size


@pytest.mark.parametrize("dim", [2, 3])
def test_resolved_bodies_are_the_cells_of_their_centres(dim):
    rng = np.random.default_rng(7)
    for _ in range(10):
        centre, radius = rng.uniform(0.45, 0.55, dim), rng.uniform(0.2, 0.35)
        solid, centres = staircase(dim, f"{distance(centre)} < {radius}", "outflow")
        assert (solid == (radius > np.linalg.norm(centres.T - centre, axis=-1).T)).all()


@pytest.mark.parametrize(
    "solid",
    [
        "y < 0.1*(x - 0.2)",
        "hypot(x - 0.5, y - 0.3) < 0.3",
        "hypot(x - 0.5, y - 0.5) > 0.47",
        "y < 0.01 or hypot(x - 0.5, y - 0.5) < 0.2",
        "abs(x - 0.5) < 0.1 and abs(y - 0.5) > 0.04",
        "abs(x - 0.5) < 0.1",
    ],
    ids=["ramp", "disc on a wall", "drum", "lined wall", "slit a cell wide", "partition"],
)
def test_so_are_these(solid):
    def holds(x, y):
        return Expression(solid).evaluate({"x": x, "y": y}) != 0

    for given in (solid, holds):
        mask, centres = staircase(2, given)
        assert (mask == holds(*centres)).all()


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("others", ["", " or x > 0.8"])
def test_a_body_that_makes_no_cell_solid_is_refused_with_its_place(dim, others):
    with pytest.raises(pbp.InputError, match=r"body in the cell at x = 0.35, y = 0.35.* too small"):
        staircase(dim, f"{distance([0.32] * dim)} < 1e-4{others}", cells=[10] * dim)


@pytest.mark.parametrize("solid", ["x > 2", lambda x, y: x > 2])
def test_so_is_a_solid_that_holds_nowhere(solid):
    with pytest.raises(pbp.InputError, match=r"mesh.solid: (holds nowhere|makes no cell)"):
        staircase(2, solid)


@pytest.mark.parametrize(
    ("dim", "wall", "passage"),
    [
        (2, "abs(x - 0.5) < 0.1", "abs(y - 0.3) < 0.005"),
        (2, "abs(y - 0.5) < 0.3", "abs(x - 0.2 - 0.6*y) < 0.02"),
        (2, "abs(x - 0.53) < 0.001", "abs(y - 0.3) < 0.01"),
        (3, "abs(z - 0.5) < 0.1", "hypot(x - 0.3, y - 0.3) < 0.02"),
    ],
)
def test_a_passage_that_the_cells_would_seal_is_refused(dim, wall, passage):
    with pytest.raises(pbp.InputError, match=r"the passage near x = 0\.[2-6].* too narrow"):
        staircase(dim, f"{wall} and not {passage}", cells=[10] * dim)
    staircase(dim, wall, cells=[10] * dim)
