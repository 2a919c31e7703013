"""Shows that a change leaves every bit of the results as it was.

    python tests/bits check                     # all runs, against the digests in the repository
    python tests/bits check 'mhd/*' '*/jet'     # those whose names match
    python tests/bits check --against main      # against a commit, which is run here first
    python tests/bits record                    # after a change that is meant to alter results
    python tests/bits list

Bits hold for one kind of CPU and one set of libraries, which the digests name. On any other
machine use --against, or `record --commit REVISION --digests FILE` once and `check --digests FILE`.
"""

import argparse
import json
import os
import platform
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from fnmatch import fnmatch
from importlib.metadata import version
from itertools import groupby
from pathlib import Path

import llvmlite.binding as llvm

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
sys.path[1:1] = [str(ROOT), str(HERE.parent)]

from pinned_runs import RUNS  # noqa: E402
from support import launch  # noqa: E402

CACHE = Path(os.environ.get("PBP_TEST_CACHE_DIR", ROOT / ".kernel_cache")).resolve()


def machine():
    libraries = {name: version(name) for name in ("numba", "llvmlite", "numpy", "scipy")}
    return {"cpu": llvm.get_host_cpu_name(), "libc": " ".join(platform.libc_ver()), **libraries}


def source_of(revision):
    """A folder with that commit's files. It is kept, and so are its kernels."""

    def git(*arguments):
        return subprocess.check_output(["git", "-C", ROOT, *arguments])

    commit = git("rev-parse", "--verify", f"{revision}^{{commit}}").decode().strip()
    folder = CACHE / "commits" / commit
    if not folder.exists():
        folder.parent.mkdir(parents=True, exist_ok=True)
        partial = Path(tempfile.mkdtemp(dir=folder.parent))
        archive = git("archive", commit, "pbp", "cases")
        subprocess.run(["tar", "-x", "-C", partial], input=archive, check=True)
        partial.rename(folder)
    return folder


def digests_of(names, source, jobs):
    """Yields each name with its digests, from the package in the folder `source`."""
    settings = {"PYTHONPATH": source, "PBP_CACHE_DIR": CACHE, "XDG_STATE_HOME": CACHE / "state"}

    def in_one_process(group):
        ranks = RUNS[group[0]].ranks
        done = launch.run(
            HERE / "digesting.py",
            *group,
            ranks=ranks if ranks > 1 else None,
            env=settings | {"OMP_NUM_THREADS": 1},
            timeout=3600,
        )
        found = dict(json.loads(line) for line in done.stdout.splitlines() if line[:2] == '["')
        for name in (name for name in group if name not in found):
            last_words = done.stderr.strip().splitlines()[-8:]
            found[name] = {
                "failure": "\n    ".join([f"exit status {done.returncode}", *last_words])
            }
        return found

    groups = groupby(names, lambda name: (name.split("/")[0], RUNS[name].ranks))
    with ThreadPoolExecutor(jobs) as pool:
        for found in pool.map(in_one_process, [list(group) for _, group in groups]):
            yield from found.items()


def record(names, options):
    runs = {}
    if len(names) < len(RUNS) and options.digests.exists():
        runs = read(options.digests)
    source = source_of(options.commit) if options.commit else ROOT
    failures = 0
    for name, digests in digests_of(names, source, options.jobs):
        print(f"{name}: {digests.get('failure', 'recorded')}", flush=True)
        if "failure" in digests:
            failures += 1
        else:
            runs[name] = digests
    lines = [f'  "{name}": {json.dumps(runs[name])}' for name in RUNS if name in runs]
    table = ",\n".join(lines)  # a line for each run, so that a diff names the runs
    options.digests.write_text(f'{{"machine": {json.dumps(machine())}, "runs": {{\n{table}\n}}}}\n')
    return failures


def read(path):
    saved = json.loads(path.read_text())
    if saved["machine"] != machine():
        sys.exit(
            f"{path} holds for {saved['machine']},\nand this is {machine()}.\n"
            "Use `check --against REVISION`, or record all runs."
        )
    return saved["runs"]


def check(names, options):
    if options.against:
        pinned = dict(digests_of(names, source_of(options.against), options.jobs))
    else:
        pinned = read(options.digests)
    failures = 0
    for name, ours in digests_of(names, ROOT, options.jobs):
        theirs = pinned.get(name, {"failure": "not recorded"})
        parts = [part for part in ours | theirs if ours.get(part) != theirs.get(part)]
        fault = ours.get("failure") or theirs.get("failure")
        if fault or parts:
            failures += 1
            print(f"{name}: {f'FAILS: {fault}' if fault else 'DIFFERS in ' + ', '.join(parts)}")
        else:
            print(f"{name}: same", flush=True)
    print(f"{len(names) - failures} of {len(names)} runs have the same bits")
    return failures


def show(names, options):
    print("\n".join(names))


def main():
    parser = argparse.ArgumentParser(
        "python tests/bits", description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    commands = {"check": check, "record": record, "list": show}
    parser.add_argument("command", choices=commands)
    parser.add_argument("patterns", nargs="*", default=["*"], help="of names, as in a shell")
    parser.add_argument("--jobs", type=int, default=1, help="processes at a time")
    parser.add_argument("--digests", type=Path, default=HERE / "digests.json", metavar="FILE")
    parser.add_argument("--commit", metavar="REVISION", help="record this, not the working tree")
    parser.add_argument("--against", metavar="REVISION", help="check against this, not the file")
    options = parser.parse_intermixed_args()
    for pattern in options.patterns:
        if not any(fnmatch(name, pattern) for name in RUNS):
            parser.error(f"no run matches {pattern}")
    names = [name for name in RUNS if any(fnmatch(name, each) for each in options.patterns)]
    return bool(commands[options.command](names, options))


sys.exit(main())
