"""Stands in for an Athena++ program: `install` writes one that calls `main`. It solves nothing.

It writes the output or error that a test has left for it, and claims a time that grows as the
square of the cells along x, before refinement. It imports nothing slow, since it starts many times.
"""

import array
import configparser
import json
import re
import shutil
import sys
from pathlib import Path

CONFIGURATION = {
    "Coordinate system": "cartesian",
    "Equation of state": "adiabatic",
    "Riemann solver": "hllc",
    "Magnetic fields": "OFF",
    "Relativistic dynamics": "OFF",
    "Floating-point precision": "double",
}


def install(folder, generator, fault=None, configuration=()):
    """A run on N cells along x gives `folder`/output-N or error-N; `calls` logs the runs."""
    settings = {"Problem generator": generator, **CONFIGURATION, **dict(configuration)}
    program = folder / generator
    program.write_text(
        f"#!{sys.executable} -IS\n{Path(__file__).read_text()}\nmain({settings!r}, {fault!r})\n"
    )
    program.chmod(0o755)


def leave_block(folder, run, faces, number=0, **fields):
    """A mesh block of the output of `run`, from NumPy arrays. `vel` is the one along x."""
    content = b"# vtk DataFile Version 2.0\nBINARY\nDATASET RECTILINEAR_GRID"
    for name, x in zip("XYZ", [*faces, faces[0][:1], faces[0][:1]], strict=False):
        content += f"\n{name}_COORDINATES {len(x)} float\n".encode() + x.astype(">f4").tobytes()
    for name, values in fields.items():
        header = f"SCALARS {name} float\nLOOKUP_TABLE default"
        if name == "vel":
            header, values = "VECTORS vel float", values * [[1], [0], [0]]
        content += f"\n{header}\n".encode() + values.astype(">f4").tobytes("F")
    (folder / f"output-{run}").mkdir(exist_ok=True)
    (folder / f"output-{run}" / f"run.block{number}.out2.00001.vtk").write_bytes(content)


def main(configuration, fault):
    home = Path(sys.argv[0]).parent
    if sys.argv[1] == "-c":
        print("".join(f"  {key}:   {value} \n" for key, value in configuration.items()))
        return
    if fault == "fatal":
        print("### FATAL ERROR in the mock")
        return
    parser = configparser.ConfigParser()
    parser.read_string(re.sub(r"<(\w+)>", r"[\1]", Path(sys.argv[-1]).read_text()))
    blocks = {name: dict(parser[name]) for name in parser.sections()}
    count, levels = int(blocks["mesh"]["nx1"]), int(blocks["mesh"].get("numlevel", 1))
    restart = (
        list(array.array("d", Path(sys.argv[2]).read_bytes())) if sys.argv[1] == "-r" else None
    )
    with (home / "calls").open("a") as log:
        print(json.dumps({**blocks, "restart": restart}), file=log)

    outputs = [block["file_type"] for block in blocks.values() if float(block.get("dt", 0)) > 0]
    if "rst" in outputs and fault != "mute":
        Path("run.final.rst").write_bytes(array.array("d", [-1, *_tube(blocks), -1]).tobytes())
    if "vtk" in outputs and fault != "mute":
        shutil.copytree(home / f"output-{count << (levels - 1)}", ".", dirs_exist_ok=True)
    if "compute_error" in blocks["problem"] and fault != "mute":
        Path("cpaw-errors.dat").write_bytes((home / f"error-{count}").read_bytes())
    stops_early = fault == "stall" or blocks["time"]["nlim"] in ("0", "1")
    print(f"Terminating on {'cycle' if stops_early else 'time'} limit")
    print(f"time=1 cycle={count}")
    if levels > 1:
        print(
            f"Number of MeshBlocks = 7; {0 if fault == 'no criterion' else 3}  created, 0 destroyed"
        )
    print(f"cpu time used  = {1e-6 * count**2:e}")
    sys.exit(3 if fault == "status" else 0)


def _tube(blocks):
    mesh, tube = blocks["mesh"], blocks["problem"]
    if "xshock" not in tube:
        return []
    count, lower, upper = int(mesh["nx1"]), float(mesh["x1min"]), float(mesh["x1max"])
    left = round(count * (float(tube["xshock"]) - lower) / (upper - lower))
    return [float(tube["dl"])] * left + [float(tube["dr"])] * (count - left)
