"""A model of a run on many ranks: their real blocks, timed one by one, and a stated network.

The whole run is made on simulated ranks. At moments spread over it, each block repeats one step
alone, from a warm cache and with the messages that it really got. One real rank takes the same
step in between. Moves and changes of the mesh are timed as they happen.
"""

import gc
import math
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from scipy.optimize import nnls

from pbp.case import Case
from pbp.digits import format_bytes, format_shape
from pbp.driver.resources import available_memory
from pbp.errors import InputError, RunError
from pbp.parallel.partition import FirstCuts, choose_ranks
from pbp.simd import WIDTH
from pbp.solver.balance import costs
from pbp.solver.problem import Problem
from pbp.solver.solver import Solver
from pbp.solver.storage.batch import ASLEEP
from pbp.solver.storage.footprint import bytes_needed
from pbp.solver.storage.layout import Region, holders
from pbp.studies import Findings, Table
from pbp.studies.bench import timing
from pbp.studies.bench.flows import Settings
from pbp.studies.bench.simulated import Cluster, Network, Rank
from pbp.studies.runs import Study

_PARTS = ("slowest_block", "mean_block", "network", "balancing", "elapsed")
_LARGEST_CACHE = 1e8  # in bytes
_MOMENTS = 24
_FEWEST_STEPS_BETWEEN = 16  # as timing a step takes as long as some twenty


class _Seconds(NamedTuple):
    one_rank: float
    slowest_block: float
    mean_block: float
    network: float  # what it adds to the slowest block
    balancing: float = 0.0  # with the changes of a refined mesh

    @property
    def elapsed(self) -> float:
        return self.slowest_block + self.network + self.balancing


class _Replay(NamedTuple):
    seconds: _Seconds  # summed over the run
    stages: int
    moves: int
    largest_block: tuple[int, ...]
    #: Rows for one block in one step: awake cells, troubled cells, awake faces, seconds per stage.
    blocks: NDArray


class _Repeater(Solver):
    """A solver that can go back to the start of a step."""

    def mark(self) -> None:
        subdomain, work = self.subdomain, self.subdomain.work
        owners = (
            self,
            self.mesher,
            self.stages,
            self.records,
            self.bounds,
            self._stepper,
            self._stepper._steps_left,
            subdomain.traces,
            *filter(None, [self.adaptation]),
        )
        scratch = {"pending", "changed", "effort"}  # a copy would push the block out of cache
        arrays = [array for name, array in work.activity._asdict().items() if name not in scratch]
        arrays += [*work.tallies, work.traces, work.parameters, subdomain.traces.routes]
        arrays += [work.patches.ghost_slots, work.patches.piece_ghosts]
        if "source_entries" in work.own:  # no stage writes the state, but a stiff source does
            arrays += [subdomain.state, work.own["source_entries"]]
        if self.scheme.shocks.depth:
            arrays.append(work.averages.values)
        self.marked = (
            [(owner, dict(vars(owner))) for owner in owners],
            [(array, array.copy()) for array in arrays],
            list(subdomain.registers),
            dict(self._notices),
        )

    def go_back(self) -> None:
        attributes, arrays, registers, notices = self.marked
        self.subdomain.registers[:] = registers
        self._notices.clear()
        self._notices.update(notices)
        levels = self.subdomain.work.activity.levels
        awake = np.flatnonzero(levels)
        for owner, values in attributes:
            vars(owner).update(values)
        for array, copy in arrays:
            array[...] = copy
        sleeping_again = awake[levels[awake] == ASLEEP]
        for register in registers[1:]:
            register[sleeping_again] = registers[0][sleeping_again]

    def take_step(self) -> None:
        self.advance(self.problem.case.time.end)

    def counts(self) -> list[float]:
        """Of a step that it repeats: the awake cells, troubled cells and awake faces per stage."""
        self.go_back()
        before, subdomain = self.stages.count, self.subdomain
        step = self._stepper.advance(self.problem.case.time.end, request=0)
        troubled = subdomain.tallies.lane_sums[self.scheme.sums.start("troubled")].sum()
        self.records.close(step)
        awake = WIDTH * int(np.count_nonzero(subdomain.work.activity.levels))
        return [awake, troubled / (self.stages.count - before), subdomain.awake_side_batches()]


class _Job:
    def __init__(self, case: Case, ranks: int, network: Network) -> None:
        self._case, self._cluster = case, Cluster(ranks, network)
        self.solvers: list[_Repeater] = self._cluster.run(partial(_Repeater, Problem(case)))
        self._on_all(_Repeater.start)
        self.block_rows: list[list[float]] = []

    def _on_all(self, action: Any) -> list[Any]:
        return self._cluster.run(lambda rank: action(self.solvers[rank.rank]))

    def balance(self) -> float:
        """Its seconds: from each collective call to the next, those of the slowest rank."""
        self._on_all(_Repeater.prepare_step)
        return float(np.max([rank.phases for rank in self._cluster.ranks], axis=0).sum())

    def take_step(self) -> None:
        self._on_all(_Repeater.take_step)

    def efforts(self) -> NDArray:
        return np.array([each.subdomain.work.activity.effort.sum() for each in self.solvers])

    def work(self, efforts: NDArray) -> NDArray:
        """Of each block per stage, as the balance counts it, from its effort in one step."""
        scheme, stages = self.solvers[0].scheme, len(self.solvers[0].integrator.stages)
        levels = [each.subdomain.work.activity.levels for each in self.solvers]
        plain = np.array([np.count_nonzero(each) + costs.SLEEPING * len(each) for each in levels])
        fixed = 2 * costs.STAGE_SECONDS / costs.batch_seconds(scheme)
        return np.asarray(fixed + plain + efforts / (WIDTH * stages))

    def time_step(self, rounds: int) -> _Seconds:
        """Takes it too."""
        whole, ranks = self._on_one_rank(), self._cluster.ranks
        for solver in (whole, *self.solvers):
            solver.mark()
        efforts = [solver.subdomain.work.activity.effort.copy() for solver in self.solvers]
        with self._cluster.recording():
            self.take_step()
        network = np.array([rank.in_network for rank in ranks])
        jobs: dict[Any, Any] = {rank: partial(self._time_block, rank) for rank in ranks}
        jobs["whole"] = partial(_time_whole, whole)
        *blocks, alone = np.median(list(timing.interleave(jobs, rounds).values()), axis=1)
        for rank, seconds, effort in zip(ranks, blocks, efforts, strict=True):
            solver = self.solvers[rank.rank]
            counts = rank.replaying(solver.counts)
            self.block_rows.append([*counts, seconds / len(solver.integrator.stages)])
            solver.go_back()
            del solver.marked
            solver.subdomain.work.activity.effort[...] = effort
        self.take_step()
        if self.solvers[0].record != whole.record:
            raise RunError(f"step {whole.step} differs between {len(ranks)} ranks and one")
        slowest = max(blocks)
        return _Seconds(alone, slowest, float(np.mean(blocks)), (network + blocks).max() - slowest)

    def _time_block(self, rank: Rank) -> float:
        solver = self.solvers[rank.rank]
        for _ in ("to warm the cache", "to be timed"):
            solver.go_back()
            rank.replaying(solver.take_step)
        return rank.computing

    def _on_one_rank(self) -> _Repeater:
        solver, carry = _lone_solver(self._case), self._on_all(_Repeater.carry)[0]
        if solver.problem.levels:
            solver.resume_leaves(self.solvers[0].tree, self._read_leaves, carry)
        else:
            solver.resume(self._read, carry)
        return solver

    def _read_leaves(self, keys: NDArray) -> NDArray:
        layout = self.solvers[0].subdomain.layout
        values = np.empty((len(keys), layout.scheme.variables, layout.scheme.modes))
        ranks = holders(layout.partition, layout.tree, keys)
        for rank in np.unique(ranks):
            values[ranks == rank] = self.solvers[rank].leaf_coefficients(keys[ranks == rank])
        return values

    def _read(self, region: Region) -> NDArray:
        scheme, partition = self.solvers[0].scheme, self.solvers[0].subdomain.layout.partition
        lower, upper = np.array([(span.start, span.stop) for span in region]).T
        values = np.empty((*(upper - lower), scheme.variables, scheme.modes))
        for rank, part in partition.overlaps(lower, upper):
            place = tuple(map(slice, part.start - lower, part.stop - lower))
            values[place] = self.solvers[rank].coefficients(part.slices)
        return values


def _lone_solver(case: Case) -> _Repeater:
    return _Repeater(Problem(case.replace({"mesh.ranks": None})), MPI.COMM_SELF)


def _seconds_adapting(case: Case) -> float:
    """That one rank spends on its mesh in the whole run."""
    if not (case.refinement.levels and case.refinement.adaptive):
        return 0.0
    solver, seconds = _lone_solver(case), 0.0
    solver.start()
    while solver.time < case.time.end:
        seconds += timing.cpu_seconds(solver.mesher.adapt)
        solver.take_step()
    return seconds


def _time_whole(solver: _Repeater) -> float:
    could_be_cached = solver.subdomain.state.nbytes < _LARGEST_CACHE
    for _ in range(1 + could_be_cached):
        solver.go_back()
        seconds = timing.cpu_seconds(solver.take_step)
    return seconds


def _over_all_steps(moments: dict[int, _Seconds], work: NDArray) -> _Seconds:
    """Between the timed steps, times follow the counted work, which is indexed [step, rank].

    The slowest block's time rises and falls with the moves, which the timed steps could miss.
    """
    most, mean, timed = work.max(axis=1), work.mean(axis=1), list(moments)
    guides = mean, most, mean, np.ones(len(work))  # in the order of `_Seconds`
    sums = []
    for guide, column in zip(guides, zip(*moments.values(), strict=True), strict=False):
        sums.append(float(guide @ np.interp(range(len(work)), timed, column / guide[timed])))
    return _Seconds(*sums)


def _require_memory(problem: Problem, ranks: int) -> None:
    cuts = FirstCuts.of(problem.case.mesh, ranks)
    needed = ranks * bytes_needed(problem, cuts.largest_shape(), cuts.may_move)
    needed += bytes_needed(problem, problem.mesh.cells)
    if needed > (available := available_memory()):
        raise InputError(
            f"--ranks: a model of {ranks:,} ranks needs {format_bytes(needed)} of memory, and "
            f"{format_bytes(available)} are available"
        )


def _replay(case: Case, ranks: int, network: Network, rounds: int, adapting: float) -> _Replay:
    """One rank would spend `adapting` seconds on its mesh."""
    job, end = _Job(case, ranks, network), case.time.end
    first, balancing = job.solvers[0], 0.0
    largest = first.block.shape
    moments: dict[int, _Seconds] = {}
    counted = []
    gc.disable()  # a collection would go through the objects of all ranks, on the clock of one
    try:
        while first.time < end:
            balancing += job.balance()
            largest = max(largest, *(solver.block.shape for solver in job.solvers), key=math.prod)
            step, efforts = first.step, job.efforts()
            is_early = bool(moments) and step < max(moments) + _FEWEST_STEPS_BETWEEN
            if is_early or first.time < end * len(moments) / (_MOMENTS - 0.5):
                job.take_step()
            else:
                moments[step] = job.time_step(rounds)
                gc.collect()
            counted.append(job.work(job.efforts() - efforts))
    finally:
        gc.enable()
    seconds = _over_all_steps(moments, np.array(counted))
    seconds = seconds._replace(one_rank=seconds.one_rank + adapting, balancing=balancing)
    return _Replay(seconds, first.stages.count, first.moves, largest, np.array(job.block_rows))


def measure(_study: Study, settings: Settings) -> Findings:
    case, network = settings.read(settings.case), Network(settings.latency, settings.bandwidth)
    counts = _counts_that_fit(case, settings.rank_counts)
    _require_memory(Problem(case), counts[-1])
    adapting = _seconds_adapting(case)
    runs = {count: _replay(case, count, network, settings.rounds, adapting) for count in counts}
    costs, shares = _costs(case, runs[counts[-1]], counts[-1], settings)
    fewest = runs[counts[0]]
    whole, cells = fewest.seconds.one_rank, Problem(case).mesh.cells
    alone = _Replay(_Seconds(whole, whole, whole, 0.0), fewest.stages, 0, cells, fewest.blocks)
    predictions = [_prediction(count, run) for count, run in ({1: alone} | runs).items()]
    data = {"seconds": costs, "share_of_cells": shares, "predictions": predictions}
    return Findings([_cost_table(costs, shares), _prediction_table(predictions, network)], data)


def _counts_that_fit(case: Case, counts: Sequence[int]) -> list[int]:
    fitting = []
    for count in sorted(set(counts)):
        with suppress(InputError):
            choose_ranks(case.mesh.cells, count, case.mesh.ranks)
            fitting.append(count)
    return fitting or [math.prod(choose_ranks(case.mesh.cells, min(counts), case.mesh.ranks))]


def _costs(
    case: Case, run: _Replay, ranks: int, settings: Settings
) -> tuple[dict[str, float], dict[str, float]]:
    """The fixed cost is a stage of the smallest block. The rest is a fit to the blocks' times."""
    smallest = (WIDTH, 2, 2)[: len(case.mesh.cells)]
    changes = {"mesh.cells": smallest, "mesh.ranks": None, "refinement": None}
    block = timing.started(case.replace(changes))
    samples = [timing.seconds_per_stage(block, 10) for _ in range(settings.rounds)]
    counts, seconds = run.blocks[:, :-1], run.blocks[:, -1]
    _, *fitted = nnls(np.c_[np.ones(len(counts)), counts], seconds)[0].tolist()
    costs = dict(zip(("awake_cell", "troubled_cell", "face"), fitted, strict=True))
    awake, troubled, _ = (counts.mean(axis=0) * ranks / Problem(case).mesh.cell_count).tolist()
    return {"fixed": float(np.median(samples)), **costs}, {"awake": awake, "troubled": troubled}


def _prediction(ranks: int, run: _Replay) -> dict[str, Any]:
    return {
        "ranks": ranks,
        "block": run.largest_block,
        "imbalance": run.seconds.slowest_block / run.seconds.mean_block,
        "rebalances": run.moves,
        **{f"{part}_seconds": getattr(run.seconds, part) / run.stages for part in _PARTS},
        "speed_up": run.seconds.one_rank / run.seconds.elapsed,
    }


def _cost_table(costs: dict[str, float], shares: dict[str, float]) -> Table:
    title = (
        f"Measured ns per stage. Over the run, {shares['awake']:.1%} of the cells are awake and "
        f"{shares['troubled']:.2%} troubled."
    )
    header = [name.replace("_", " ") for name in costs]
    return Table(title, header, [[f"{1e9 * seconds:,.0f}" for seconds in costs.values()]])


def _prediction_table(predictions: Sequence[dict[str, Any]], network: Network) -> Table:
    rows = [
        [
            f"{each['ranks']:,}",
            format_shape(each["block"]),
            str(each["rebalances"]),
            *(f"{1e6 * each[f'{part}_seconds']:,.1f}" for part in _PARTS),
            f"{each['speed_up']:.1f}",
        ]
        for each in predictions
    ]
    title = (
        f"A model, not a measurement: µs per stage with {1e6 * network.latency:g} µs latency and "
        f"{network.bandwidth / 1e9:g} GB/s."
    )
    parts = [part.replace("_", " ") for part in _PARTS]
    return Table(title, ["ranks", "largest block", "moves", *parts, "speed-up"], rows)
