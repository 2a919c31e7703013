"""Each rank reads its own part of a large table, and the result does not depend on that."""

import json

import numpy as np
import pytest
import rasterio
from scipy.ndimage import zoom
from support import launch

import pbp
from pbp import shipped

SCRIPT = """
import json, sys
import pbp
from mpi4py import MPI
from pbp.tables.grid import Grid

def counted(grid, window, read=Grid.read):
    values = read(grid, window)
    counts[window in grid.slabs()] += values.size / grid.size
    return values

counts, Grid.read = [0, 0], counted
pbp.plotting.final_picture = lambda state, picture: None
pbp.run("case.toml", "ranks", restart=True, quiet=True)
if (counts := MPI.COMM_WORLD.gather(counts)):
    print(json.dumps(counts))
"""


@pytest.mark.exhaustive
def test_a_rank_reads_its_part_and_restarts_without_the_file(tmp_path):
    heights = zoom(np.load(shipped.data()["dam_break_terrain.npy"]), 20, order=1)
    case = pbp.Case.read("dam_break", ["mesh.cells=[256,12]", "time.end=2", "output.snapshots=1"])
    layout = 3000, 1500, 1, "EPSG:32632", rasterio.Affine(1, 0, 500000, 0, -1, 5201500), "float32"
    with rasterio.open(site := tmp_path / "site.tif", "w", "GTiff", *layout, tiled=True) as file:
        file.write(heights.T[::-1], 1)
    case = case.replace({"tables.terrain": site})
    whole = pbp.run(case, output=False, quiet=True).state

    for ranks, changes in [(4, {"time.max_steps": 2}), (3, {})]:
        (tmp_path / "case.toml").write_text(case.replace(changes).to_toml())
        done = launch.run("-c", f"import pbp.plotting\n{SCRIPT}", ranks=ranks, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        for own_part, checksum_and_copy in json.loads(done.stdout):
            assert own_part < 2 / ranks
            assert checksum_and_copy < 4 / ranks
        site.unlink(missing_ok=True)
    assert (pbp.load(tmp_path / "ranks").coefficients == whole.coefficients).all()
    assert len(list((tmp_path / "ranks").glob("table_*"))) == 1
    assert pbp.load(tmp_path / "ranks").path.stat().st_size < heights.nbytes / 20
