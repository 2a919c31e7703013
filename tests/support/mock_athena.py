"""Stands in for an Athena++ program: `install` writes one that calls `main`. It solves nothing.

It writes the density or error that a test has left for it, and claims a time that grows as the
square of the cells along x. It imports nothing slow, since it starts many times.
"""

import array
import configparser
import json
import re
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
    """A run on N cells along x writes `folder`/density-N or error-N; `calls` logs the runs."""
    settings = {"Problem generator": generator, **CONFIGURATION, **dict(configuration)}
    program = folder / generator
    program.write_text(
        f"#!{sys.executable} -IS\n{Path(__file__).read_text()}\nmain({settings!r}, {fault!r})\n"
    )
    program.chmod(0o755)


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
    count = int(blocks["mesh"]["nx1"])
    restart = (
        list(array.array("d", Path(sys.argv[2]).read_bytes())) if sys.argv[1] == "-r" else None
    )
    with (home / "calls").open("a") as log:
        print(json.dumps({**blocks, "restart": restart}), file=log)

    outputs = [block["file_type"] for block in blocks.values() if float(block.get("dt", 0)) > 0]
    if "rst" in outputs and fault != "mute":
        Path("run.final.rst").write_bytes(array.array("d", [-1, *_tube(blocks), -1]).tobytes())
    if "vtk" in outputs and fault != "mute":
        header = b"SCALARS rho float\nLOOKUP_TABLE default\n"
        Path("run.00001.vtk").write_bytes(header + (home / f"density-{count}").read_bytes())
    if "compute_error" in blocks["problem"] and fault != "mute":
        Path("cpaw-errors.dat").write_bytes((home / f"error-{count}").read_bytes())
    print(f"Terminating on {'time' if blocks['time']['nlim'] == '-1' else 'cycle'} limit")
    print(f"time=1 cycle={count}\ncpu time used  = {1e-6 * count**2:e}")
    sys.exit(3 if fault == "status" else 0)


def _tube(blocks):
    mesh, tube = blocks["mesh"], blocks["problem"]
    if "xshock" not in tube:
        return []
    count, lower, upper = int(mesh["nx1"]), float(mesh["x1min"]), float(mesh["x1max"])
    left = round(count * (float(tube["xshock"]) - lower) / (upper - lower))
    return [float(tube["dl"])] * left + [float(tube["dr"])] * (count - left)
