"""The part of the PyFR comparison that needs no PyFR."""

import numpy as np
import pytest

from pbp import InputError
from pbp.mesh.cells import Mesh
from pbp.studies.bench.pyfr_peer import PyFRPeer, write_periodic_mesh


def section(path, name):
    count, *rows = path.read_text().split(f"${name}\n")[1].split("$End")[0].splitlines()
    assert int(count) == len(rows)
    return [row.split() for row in rows]


@pytest.mark.parametrize("cells", [(4, 3), (4, 3, 2)])
def test_the_mesh_fills_the_box_and_opposite_sides_match(tmp_path, cells):
    dim, path = len(cells), tmp_path / "box.msh"
    write_periodic_mesh(Mesh((-1,) * dim, (1,) * dim, cells), path)
    nodes = {number: np.array(xyz[:dim], float) for number, *xyz in section(path, "Nodes")}
    rows = section(path, "Elements")
    parts = {
        name.strip('"'): np.array([[nodes[n] for n in row[5:]] for row in rows if row[3] == tag])
        for _, tag, name in section(path, "PhysicalNames")
    }
    boxes = parts["fluid"]
    assert len(np.unique(boxes[:, 0], axis=0)) == len(boxes) == np.prod(cells)
    # In Gmsh's order, corners 1, 3 and 4 lie along x, y and z from corner 0.
    edges = boxes[:, [1, 3, 4][:dim]] - boxes[:, :1]
    np.testing.assert_allclose(np.linalg.det(edges), 2**dim / len(boxes))
    for axis in range(dim):
        lower, upper = parts[f"periodic_{axis}_l"], parts[f"periodic_{axis}_r"]
        assert len(lower) == len(boxes) // cells[axis]
        np.testing.assert_allclose(lower + 2 * np.eye(dim)[axis], upper)


def test_a_missing_pyfr_is_named(tmp_path):
    with pytest.raises(InputError, match=r"cannot start PyFR as .*no-pyfr"):
        PyFRPeer(tmp_path / "no-pyfr", tmp_path, (3, 3))
