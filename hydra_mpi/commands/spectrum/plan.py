"""`plan --spectrum`: what a spectrum will cost, from its metadata and trials of a few members."""

import math
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hydra_mpi.array import Part, Sums, combine, reduce_member
from hydra_mpi.array.solve.passes import Pass
from hydra_mpi.array.solve.spectrum import solve
from hydra_mpi.errors import InputError, UnusableBaseline
from hydra_mpi.numerics import Real
from hydra_mpi.sampler import one_thread
from hydra_mpi.workflow.loading import load_config
from hydra_mpi.workflow.plan import AIMED_S, makespan, peak_memory, sbatch_lines, table_lines
from hydra_mpi.workflow.spectrum.batches import make_batches
from hydra_mpi.workflow.spectrum.request import Request, read_request
from hydra_mpi.workflow.spectrum.resources import USUAL_PASSES, least_bytes
from hydra_mpi.workflow.spectrum.solving import pass_cost, share_groups
from hydra_mpi.workflow.words import counted, duration, size

#: The passes that are timed, after the first, which only summarises.
TIMED_PASSES = 3


class _Trial(NamedTuple):
    #: To read and reduce a member, for each of its times.
    member_s: float
    #: Of one pass over the group.
    pass_s: float


class _Timed(Exception):
    """Enough passes have been timed."""


def make_plan(
    sources: Sequence[str],
    output: Path | None,
    overrides: Sequence[str],
    ranks: int | None,
    started: float,
) -> dict[str, Any]:
    """Return what `--json` prints. The process `started` at that monotonic time."""
    with one_thread():
        request = read_request(*load_config(sources, output, overrides))
        start_s = time.monotonic() - started
        costs = np.array([pass_cost(group) for group in request.groups], float)
        trials = _try_some(request, costs)
    tried, groups, nights = list(trials), request.groups, list(request.nights.catalogs)
    member_s = np.interp(costs, costs[tried], [one.member_s for one in trials.values()])
    per_cost = [one.pass_s for one in trials.values()] / costs[tried]
    group_s = USUAL_PASSES * costs * np.interp(costs, costs[tried], per_cost)
    batches = [
        batch
        for place, members in enumerate(request.members)
        for batch in make_batches(place, members, nights, groups[place].sums_bytes)
    ]
    batch_s = [
        member_s[batch.group] * sum(len(request.layout(one).time_s) for one in batch.members)
        for batch in batches
    ]
    core_s = float(sum(batch_s) + group_s.sum())
    ranks = ranks or min(len(batches), math.ceil(core_s / AIMED_S))
    shares = share_groups(groups, ranks)
    first_s, second_s = makespan(batch_s, ranks), max(float(group_s[own].sum()) for own in shares)

    # A group's statistics take no more than its sums.
    kept = [sum(groups[place].sums_bytes for place in own) for own in shares]
    least = max(least_bytes(groups), peak_memory())
    memory = max(least, min(least + max(kept), 1e9 * request.config.spectrum.memory_GB))
    spilled = sum(max(0, least + each - memory) for each in kept)
    seconds = start_s + first_s + second_s
    return {
        "members": sum(map(len, request.members)),
        "groups": len(groups),
        "nights": len(nights),
        "tasks": len(batches),
        "ranks": ranks,
        "core_hours": core_s / 3600,
        "members_seconds": float(first_s),
        "groups_seconds": second_s,
        "seconds": float(seconds),
        "memory_bytes": round(memory),
        "disk_bytes": round(sum(groups[batch.group].sums_bytes for batch in batches) + spilled),
        "sbatch": sbatch_lines(ranks, round(memory), seconds),
        "notices": [*request.notices, *request.nights.unreadable.values()],
    }


def plan_lines(plan: dict[str, Any]) -> list[str]:
    rows = {
        "Members": f"{plan['members']:,} in {counted(plan['groups'], 'group')} and "
        f"{counted(plan['nights'], 'night')}, as {counted(plan['tasks'], 'task')}",
    }
    stages = (
        f"{duration(plan['members_seconds'])} for the members and about "
        f"{duration(plan['groups_seconds'])} for the groups"
    )
    return table_lines(plan, rows, stages, f"up to {size(plan['disk_bytes'])}")


def _try_some(request: Request, costs: Real) -> dict[int, _Trial]:
    """Try the cheapest, a middling and the most expensive group, in that order."""
    order = np.argsort(costs, kind="stable").tolist()
    trials: dict[int, _Trial] = {}
    for places in (order, order[len(order) // 2 :], order[::-1]):
        for place in places:
            # The first trial of all is made twice, since it also loads libraries.
            if place in trials or (not trials and _try(request, place) is None):
                break
            if trial := _try(request, place):
                trials[place] = trial
                break
    if not trials:
        raise InputError("No member that was tried is usable. `hydra-mpi spectrum` says why.")
    return {place: trials[place] for place in order if place in trials}


def _try(request: Request, place: int) -> _Trial | None:
    for member in request.members[place]:
        start, sums = time.perf_counter(), None
        with suppress(UnusableBaseline):
            baseline = request.catalog(member).load(member.key)
            sums = reduce_member(baseline, request.groups[place], request.config, member.name)
        if sums is not None:
            member_s = (time.perf_counter() - start) / len(baseline.time_s)
            return _Trial(member_s, _pass_seconds(request, place, sums))
    return None


def _pass_seconds(request: Request, place: int, sums: Sums) -> float:
    """Time the first passes over one segment, and scale that to the whole group."""
    whole = request.groups[place]
    first = next(number for number, segment in enumerate(sums.segments) if segment)
    group = replace(whole, segments=whole.segments[first : first + 1])
    part = Part(replace(sums, segments=sums.segments[first : first + 1]), True, True)
    statistics, seconds = combine(group, [part]), []

    def evaluate(task: Pass) -> list[Any]:
        start = time.perf_counter()
        answer = task(statistics, 0)
        seconds.append(time.perf_counter() - start)
        if len(seconds) > TIMED_PASSES:
            raise _Timed
        return [answer]

    bins = request.bins(range(len(request.groups)))
    with suppress(_Timed):
        solve([group], replace(bins, units=bins.units[place : place + 1]), request.config, evaluate)
    return float(np.mean(seconds[1:])) * pass_cost(whole) / pass_cost(group)
