"""Jobs whose cuts move at every step. As a program, this is `python -m pbp` with such cuts."""

import os
import runpy
import time
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import numpy as np

from pbp.solver import subdomain
from pbp.solver.balance.balancer import Balancer
from support.cutting import random_partition


def _random_cuts(balancer, step, *counts, check=Balancer.check):
    if check(balancer, step, *counts) is None and balancer.is_pinned:
        return None
    cells, ranks = balancer._subdomain.problem.mesh.cells, balancer._comm.size
    balancer.next_check = step + 1
    return random_partition(np.random.default_rng(step), cells, ranks)


@contextmanager
def moving_at_every_step():
    with mock.patch.object(Balancer, "check", _random_cuts):
        yield


def _slow_transfer(*arguments, transfer=subdomain.transfer):
    """The last rank lingers before it sends its cells, with a file to tell so."""
    comm = arguments[-1].comm
    if comm.rank == comm.size - 1:
        marker = Path(os.environ["MOVE_MARKER"])
        marker.touch()
        time.sleep(0.02)
        marker.unlink()
    return transfer(*arguments)


if __name__ == "__main__":
    with moving_at_every_step(), mock.patch.object(subdomain, "transfer", _slow_transfer):
        runpy.run_module("pbp", run_name="__main__")
