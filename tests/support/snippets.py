"""Run the code blocks of one page of the manual, in order, in the current folder.

    python snippets.py PAGE

Words after a fence's language say how: `no-run` leaves the block out, and `file=NAME` saves it
for later blocks. Every run is cut down to a few steps.
"""

import contextlib
import importlib
import io
import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path
from typing import NamedTuple

from markdown_it import MarkdownIt

import pbp
from pbp.cli import main

STEPS = 3
LARGE_MESH = 50_000
PBP_COMMAND = re.compile(r"(?:mpirun -n \d+ )?(?:python -m )?pbp (.*?)(?: > (\S+))?")


class Block(NamedTuple):
    line: int
    language: str
    marks: list[str]
    code: str


def blocks(page):
    fences = [t for t in MarkdownIt().parse(page.read_text("utf-8")) if t.type == "fence"]
    for fence in fences:
        language, *marks = fence.info.split() or [""]
        if language != "text" and "no-run" not in marks:
            yield Block(fence.map[0] + 1, language, marks, fence.content)


def shorten_every_run():
    from pbp.driver.saved_start import open_origin
    from pbp.solver.problem import Problem
    from pbp.solver.stepping.estimate import first_step

    driver = importlib.import_module("pbp.driver.run")
    full_run = driver.run

    def short_run(case, *arguments, **keywords):
        case = case if isinstance(case, pbp.Case) else pbp.Case.read(case)
        if case.mesh.build().cell_count > LARGE_MESH:
            case = case.replace({"mesh.cells": [-(-count // 8) for count in case.mesh.cells]})
        begun, origin = open_origin(case)
        problem = Problem(begun)
        problem.initial = origin.sampled() if origin else problem.initial
        end = min(case.time.end, problem.start + STEPS * first_step(problem))
        changes = {"time.end": end, "output.snapshots": min(2, case.output.snapshots)}
        if case.output.times:
            changes["output.times"] = [(problem.start + end) / 2]
        return full_run(case.replace(changes), *arguments, **keywords)

    driver.run = short_run


def run_shell(code):
    """pbp's commands run in this process, which saves starting one for each."""
    for line in code.replace("\\\n", " ").splitlines():
        command = PBP_COMMAND.fullmatch(line.partition(" #")[0].strip())
        if not command:
            subprocess.run(["bash", "-c", line], check=True)
            continue
        with contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO(), "utf-8")) as printed:
            try:
                status = main(shlex.split(command[1]))
            except SystemExit as answered:  # --help and --version
                status = answered.code
        assert status == 0, line
        if command[2]:
            Path(command[2]).write_bytes(printed.detach().getvalue())


def check_case(code):
    """A whole case, or sections that can take the place of the jet's."""
    sections = tomllib.loads(code)
    if "equation" in sections and "mesh" in sections:
        pbp.Case(**sections)
    else:
        pbp.Case.read("mach2000").replace(sections)


def run_page(page):
    namespace = {"__name__": "__main__"}
    for block in blocks(page):
        print(f"{page.name}:{block.line}", file=sys.stderr)
        match block:
            case Block(marks=[mark]) if mark.startswith("file="):
                Path(mark.removeprefix("file=")).write_text(block.code, "utf-8")
            case Block(language="sh", marks=[]):
                run_shell(block.code)
            case Block(language="toml", marks=[]):
                check_case(block.code)
            case Block(language="python", marks=[]):
                exec(compile("\n" * block.line + block.code, page, "exec"), namespace)
            case _:
                raise ValueError("a fence is sh, toml, python or text, then no-run or file=NAME")


if __name__ == "__main__":
    shorten_every_run()
    run_page(Path(sys.argv[1]))
