"""Makes the runs that are named as arguments, and prints a line of JSON with each one's digests."""

import hashlib
import json
import sys
import tempfile
from pathlib import Path

import numpy as np
from mpi4py import MPI
from pinned_runs import RUNS

import pbp

WORLD = MPI.COMM_WORLD
SUMMARY_PARTS = {
    "counts": ("status", "time", "steps", "rejected_steps", "stages"),
    "extrema": ("minimum", "maximum", "divergence_error"),
    "ledger": ("totals",),
    "errors": ("errors",),
}


def digest(value):
    def bits(array):  # NaNs differ in their sign and payload, which mean nothing
        return [array.shape, np.where(np.isnan(array), np.nan, array).tobytes().hex()]

    text = json.dumps(value, sort_keys=True, default=bits)
    return hashlib.sha256(text.encode()).hexdigest()[:10]


def finished(run, folder):
    case = run.case()
    if run.break_at:
        pbp.run(case.replace({"time.max_steps": run.break_at}), folder, quiet=True)
        return pbp.run(case, folder, restart=True, quiet=True)
    result = pbp.run(case, False, quiet=True)
    if run.sequel:
        return pbp.run(case.replace({"initial": result.state} | run.sequel), False, quiet=True)
    return result


def parts(run, result):
    summary, state = result.summary, result.state
    if missed := [count for count in run.needs if not summary[count]]:
        raise AssertionError(f"the run has no {missed[0]}")
    found = {
        "coefficients": state.coefficients,
        "averages": [
            {name: each.average(name) for name in each.field_names} for each in result.states()
        ],
        "history": result.history,
        "probes": result.probes,
        "warnings": len(summary["warnings"]),  # their words may change
    }
    for part, keys in SUMMARY_PARTS.items():
        found[part] = {key: summary[key] for key in keys if summary.get(key) is not None}
    if run.ranks == 1:  # otherwise its round-off depends on the cuts
        found["conservation"] = summary["conservation_error"]
    return {part: digest(value) for part, value in found.items() if len(np.shape(value)) or value}


def main(names):
    with tempfile.TemporaryDirectory() as own:
        folder = Path(WORLD.bcast(own))
        for name in names:
            try:
                outcome = parts(RUNS[name], finished(RUNS[name], folder / name))
            except (pbp.PbpError, AssertionError) as error:
                outcome = {"failure": str(error)}
            if WORLD.rank == 0:
                print(json.dumps([name, outcome]), flush=True)
        WORLD.barrier()


if __name__ == "__main__":
    main(sys.argv[1:])
