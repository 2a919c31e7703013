"""The words before a run and after it."""

import math
from collections.abc import Mapping
from typing import Any

from pbp.case import Case
from pbp.case.display import brief
from pbp.digits import format_count, format_duration, format_range, format_shape
from pbp.equations.contract import carried_by, conserved_components
from pbp.io.folder import SUMMARY
from pbp.mesh.cells import AXIS_NAMES
from pbp.method.basis import modes
from pbp.parallel.partition import FirstCuts
from pbp.solver.balance.speed_up import USUAL_AWAKE_SHARE, SpeedUp
from pbp.solver.problem import Problem
from pbp.solver.stepping.estimate import starts_undisturbed


def aligned(rows: Mapping[str, str]) -> str:
    width = max([13, *map(len, rows)])
    return "\n".join(f"  {label:<{width}} {text}" for label, text in rows.items())


def describe_problem(case: Case, cuts: FirstCuts) -> dict[str, str]:
    mesh, equation = case.mesh.build(), case.equation.instance
    scheme, time = case.scheme, case.time
    parameters = [f"{name} = {brief(value)}" for name, value in case.equation.parameters.items()]
    parameters += filter(None, [case.equation.remark])
    if carried := carried_by(equation):
        parameters.append(f"carrying {' and '.join(each.name for each in carried)}")
    spans = zip(mesh.lower, mesh.upper, strict=True)
    domain = " x ".join(f"[{lower:g}, {upper:g}]" for lower, upper in spans)
    per_cell = len(conserved_components(equation)) * len(modes(scheme.degree, mesh.dim))
    cfl = f" times {time.cfl:g}" if time.cfl != 1 and isinstance(time.step, str) else ""
    start = f"from {time.start:g} " if time.start else ""
    unknowns, bounds = mesh.cell_count * per_cell, "on" if scheme.bound_limiter else "off"
    ranks, block = cuts.ranks, format_shape(cuts.largest_shape())
    blocks = f", as {format_shape(ranks)} blocks of up to {block} cells" if max(ranks) > 1 else ""
    blocks += " at first; the cuts follow the work" * cuts.may_move
    return {
        "equation": ", ".join([case.equation.system, *parameters]),
        "mesh": f"{format_shape(mesh.cells)} cells on {domain}, {unknowns:,} unknowns",
        **_describe_setting(case),
        "scheme": (
            f"{scheme.preset}, degree {scheme.degree}, {scheme.decomposition} decomposition, "
            f"{scheme.flux}"
        ),
        "limiters": f"shock limiter {scheme.shock_limiter}, bound limiter {bounds}",
        "time": f"{start}to {time.end:g} by {time.integrator}, step {brief(time.step)}{cfl}",
        "ranks": f"{math.prod(ranks)}{blocks}",
    }


def _describe_refinement(case: Case) -> str:
    asked = case.refinement
    finest = format_shape(asked.finest(case.mesh.build()).cells)
    places = ["following the solution"] * asked.adaptive
    places += [f"where {brief(asked.where)}"] * (asked.where is not None)
    return (
        f"{format_count(asked.levels, 'level')}, as fine as {finest} cells, {' and '.join(places)}"
    )


def _describe_setting(case: Case) -> dict[str, str]:
    """A row for each of these that the case has."""
    mesh, rows = case.mesh.build(), {}
    if case.refinement.levels:
        rows["refinement"] = _describe_refinement(case)
    if mesh.power:
        rows["geometry"] = f"{mesh.geometry}, with {AXIS_NAMES[mesh.dim - 1]} as the radius"
    if case.solid is not None:
        rows["solid"] = brief(case.solid)
    for name, section in case.settings.items():
        if hasattr(section, "summary"):
            value, remark = section.summary()
            rows[name] = brief(value) + remark
    return rows


def _gains(account: Mapping[str, Any]) -> list[str]:
    """What has changed a total."""
    sides = {side: gain for side, gain in account["sides"].items() if gain}
    each = ", ".join(f"{side} {gain:+.4g}" for side, gain in sides.items())
    gains = [f"{sum(sides.values()):+.4g} through the sides ({each})"] if sides else []
    causes = {"sources": "from sources", "drift": "to keep the pressure positive"}
    return gains + [
        f"{account[key]:+.4g} {text}" for key, text in causes.items() if account.get(key)
    ]


def _describe_account(account: Mapping[str, Any], is_conserved: bool) -> str:
    initial, final = (f"{account[end]:.6g}" for end in ("initial", "final"))
    if not is_conserved:
        return f"from {initial} to {final}; a radial component is not conserved"
    gains = _gains(account)
    return f"from {initial} to {final}: {', '.join(gains)}" if gains else f"{final}, kept"


def describe_outcome(summary: Mapping[str, Any]) -> str:
    how = "finished" if summary["status"] == "finished" else f"stopped by {summary['reason']}"
    redone = f" ({summary['rejected_steps']:,} redone)" if summary["rejected_steps"] else ""
    return (
        f"{how} at t = {summary['time']:g} after {format_count(summary['steps'], 'step')}{redone}"
    )


def describe_summary(summary: Mapping[str, Any], problem: Problem | None = None) -> str:
    outcome, rows = describe_outcome(summary), summary_rows(summary)
    if problem and problem.levels:
        mean = summary["mean_cells"]
        share = f"{100 * mean / problem.mesh.cell_count:.3g}%"
        rows = {"cells": f"{mean:,.0f} on average, {share} of a uniform mesh as fine", **rows}
    return f"{outcome[0].upper()}{outcome[1:]}\n{aligned(rows)}"


def summary_rows(summary: Mapping[str, Any]) -> dict[str, str]:
    rows = {
        "wall time": f"{format_duration(summary['wall_seconds'])}, of which "
        f"{format_duration(summary['loop_seconds'])} in the time loop"
    }
    if summary["ranks"] > 1:
        ratio, moves = summary["imbalance"], format_count(summary["rebalances"], "time")
        rows["balance"] = f"the slowest rank worked {ratio:.2f} times the mean; cells moved {moves}"
    for name, least in summary["minimum"].items():
        rows[name] = format_range(least, summary["maximum"][name])
    unexplained = summary["conservation_error"]
    for name, account in summary["totals"].items():
        rows[f"total {name}"] = _describe_account(account, name in unexplained)
    error = max(map(abs, unexplained.values()), default=0.0)
    is_open = any(_gains(summary["totals"][name]) for name in unexplained)
    rows["conservation"] = f"to {error:.1e}" + ", once those gains and losses are counted" * is_open
    if divergence := summary.get("divergence_error"):
        rows["divergence error"] = (
            f"{divergence['final']:.2e}, and at most {divergence['largest']:.2e}"
        )
    for name, norms in summary.get("errors", {}).items():
        rows[f"{name} error"] = ", ".join(f"{norm} {value:.4e}" for norm, value in norms.items())
    if summary["warnings"]:
        rows["warnings"] = f"{len(summary['warnings'])}, given above and in {SUMMARY}"
    if summary["reason"] == "max_steps":
        rows["to go on"] = "raise time.max_steps, which counts from the start, or remove it"
    return rows


def _roughly(factor: float) -> str:
    return f"{float(f'{factor:.2g}'):,g}"


def describe_scaling(problem: Problem, cuts: FirstCuts) -> tuple[str, str]:
    """The speed-up over one rank, and a warning if far fewer ranks would do as well."""
    ranks = math.prod(cuts.ranks)
    usual = filled = SpeedUp(problem, 1.0, cuts.may_move)
    estimate = f"about {_roughly(filled.on(ranks))}"
    if starts_undisturbed(problem):
        usual = SpeedUp(problem, USUAL_AWAKE_SHARE, cuts.may_move)
        estimate = (
            f"about {_roughly(usual.on(ranks))} while most of the mesh is undisturbed, "
            f"and {_roughly(filled.on(ranks))} once the flow fills it"
        )
    most = format_count(usual.most_useful_ranks(), "rank")
    warning = f"more than {most} will hardly speed this mesh up, so most of {ranks:,} would wait"
    is_wasteful = ranks >= 2 * filled.most_useful_ranks()
    return f"{estimate}; more than {most} will hardly help", warning * is_wasteful
