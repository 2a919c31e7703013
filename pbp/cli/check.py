"""`pbp check`: all that can be known of a run without making it. Needs no MPI."""

import argparse
import math

from pbp.digits import format_bytes, format_count
from pbp.driver.case_loading import read_case_or_state
from pbp.driver.reports import aligned, describe_problem, describe_scaling
from pbp.driver.resources import available_memory
from pbp.driver.saved_start import open_origin
from pbp.driver.time_series import table_columns
from pbp.equations import BUILT_IN
from pbp.errors import InputError
from pbp.io.console import Console
from pbp.io.datasets import snapshot_bytes
from pbp.parallel.launcher import launched_as
from pbp.parallel.partition import LARGEST_SHARE, FirstCuts
from pbp.simd import WIDTH
from pbp.solver.cache_key import fingerprint
from pbp.solver.problem import Problem
from pbp.solver.scheme import Scheme
from pbp.solver.stepping.clock import MANY_STEPS, describe_reach
from pbp.solver.stepping.estimate import first_steps, require_sound_start
from pbp.solver.storage.footprint import bytes_needed, refined_batch_bytes
from pbp.solver.storage.tile_search import region_cells

PROCESS_BYTES = 250e6  # Python, NumPy, Numba and MPI, measured
HISTORY_BYTES_PER_VALUE = 20
MOST_RANKS = 10**7
_WORTH_LONG_STEPS = 3


def _in_words(steps: float) -> str:
    return format_count(round(steps), "step") if steps < MANY_STEPS else f"{steps:.1e} steps"


def check(args: argparse.Namespace) -> None:
    case, origin = open_origin(read_case_or_state(args.case, args.overrides, args.run_code))
    problem = Problem(case)
    if origin:
        problem.initial = origin.sampled()
    count = math.prod(case.mesh.ranks or ()) if args.ranks is None else args.ranks
    if not 1 <= count <= MOST_RANKS:
        raise InputError(f"--ranks: must be from 1 to {MOST_RANKS:,}, not {count}")
    cuts = FirstCuts.of(case.mesh, count)

    if case.equation.system not in BUILT_IN:  # what works on arrays may not work in a kernel
        fingerprint(Scheme(problem))
    require_sound_start(problem)
    step, longest = (min(each, case.time.duration) for each in first_steps(problem))
    steps, fewest = (case.time.duration / each if each else math.inf for each in (step, longest))
    memory = bytes_needed(problem, cuts.largest_shape(), cuts.may_move) + PROCESS_BYTES
    mesh = case.mesh.build()
    cells = max(mesh.cell_count, region_cells(problem))  # the least of a refined mesh
    if problem.levels:
        cell_bytes = refined_batch_bytes(problem) / WIDTH
        memory = cell_bytes * cells / count + PROCESS_BYTES

    def file_bytes(is_light: bool) -> float:
        arrays = snapshot_bytes(mesh, case.scheme.degree, problem.equation, is_light)
        return cells * (arrays / mesh.cell_count + (4 if is_light else 8) * len(case.output.fields))

    state = file_bytes(is_light=False)
    earlier = sum(1 for _ in case.output.snapshot_times(case.time))
    row = HISTORY_BYTES_PER_VALUE * sum(map(len, table_columns(problem).values()))
    disk = steps / case.output.history_every * row
    if case.output.coefficients == "last":
        light = file_bytes(is_light=True)
        sizes = f"{format_bytes(light)} per snapshot, {format_bytes(state)} for the last"
        # The checkpoint lies beside the one that replaces it, or beside the last snapshot.
        disk += earlier * light + 2 * state
    else:
        sizes = f"{format_bytes(state)} per snapshot"
        # The last snapshot too, and the checkpoint beside the one that replaces it.
        disk += (earlier + 3) * state
    duration = _in_words(steps)
    if steps > _WORTH_LONG_STEPS * fewest:
        duration += f"; long ones may cut that, at best to {_in_words(fewest)}"
    rows = {
        **describe_problem(case, cuts),
        **({"initial": str(origin)} if origin else {}),
        "first step": f"{step:.3e}, which would reach the end in {duration}",
        "memory": f"{format_bytes(memory)} per rank, {format_bytes(memory * count)} in all",
        "disk": f"{sizes}, {format_bytes(disk)} in all",
    }
    if problem.levels:
        whole = cell_bytes * problem.mesh.cell_count + count * PROCESS_BYTES
        rows["first step"] += " on the finest level"
        rows["memory"] = (
            f"at least {rows['memory']}; {format_bytes(cell_bytes)} for each further cell, up to "
            f"{format_bytes(whole)} if all are of the finest level"
        )
        rows["disk"] = f"at least {rows['disk']}"
    scaling_warning = ""
    if count > 1:
        rows["speed-up"], scaling_warning = describe_scaling(problem, cuts)
    if cuts.may_move and not problem.levels:
        largest = min(LARGEST_SHARE, count)
        rows["memory"] += f"; a rank whose gas sleeps may take up to {largest} ranks' cells"
    console = Console(speaks=launched_as()[0] == 0, quiet=False)
    # As comments, so that the whole output is a case file.
    report = [f"# {line}" for line in ["The case is valid.", *aligned(rows).splitlines()]]
    console.say("\n".join([case.to_toml(), *report]))
    for warning in (*case.warnings, *(origin.warnings if origin else ())):
        console.warn(warning)
    if scaling_warning:
        console.warn(scaling_warning)
    if fewest >= MANY_STEPS:
        cause = (
            "the fastest wave, any diffusion and time.cfl allow"
            if isinstance(case.time.step, str)
            else "time.step gives"
        )
        reach = describe_reach(fewest)
        console.warn(f"{cause} a first step of {longest:.4g}, so the end is {reach}")
    if memory > (available := available_memory()):
        cause = f"refinement.where takes {cells:.2g} cells, so " * (cells > mesh.cell_count)
        console.warn(
            f"{cause}a rank needs {format_bytes(memory)} of memory, and this machine has "
            f"{format_bytes(available)} available"
        )
