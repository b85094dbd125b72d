"""Rank 0's side of sampling: which tasks there are, and what follows from each report."""

from dataclasses import dataclass, field
from typing import Any

from hydra_mpi.commands.run.assess import Assessment
from hydra_mpi.commands.run.tasks import Advance, Advanced, Failed, Judge, Skipped
from hydra_mpi.config.sampler import SamplerSettings
from hydra_mpi.data import Key
from hydra_mpi.parallel import Queue, Report
from hydra_mpi.store.journal import Journal
from hydra_mpi.store.reader import Entry, Index
from hydra_mpi.store.stores import Demand
from hydra_mpi.workflow.tally import Tally, total


def criteria(settings: SamplerSettings) -> list[Any]:
    """What a verdict that a baseline has converged depends on."""
    return [settings.target_ess, settings.target_rhat, settings.round_draws, settings.chains]


def stored_iterations(index: Index, key: Key, chains: int) -> list[int]:
    stored = index.get(key, {})
    return [max((e.iteration for e in stored.get(c, ())), default=0) for c in range(chains)]


def tally_of(key: Key, iterations: list[int], journal: Journal, settings: SamplerSettings) -> Tally:
    if key in journal.skipped:
        return Tally(baselines=1, baselines_skipped=1)
    early = journal.stopped_at(key, criteria(settings))
    goal = settings.burn_in + (early or settings.draws)
    failed = journal.failed.get(key, {})
    going = [min(done, goal) for chain, done in enumerate(iterations) if chain not in failed]
    return Tally(
        baselines=1,
        baselines_converged=int(early is not None),
        chains=len(iterations),
        chains_finished=going.count(goal),
        chains_failed=len(iterations) - len(going),
        iterations=goal * len(going),
        iterations_done=sum(going),
    )


@dataclass(slots=True)
class _Baseline:
    flops: float
    entries: dict[int, list[Entry]]
    iterations: list[int]
    #: The draws at which the present round ends, and the tasks of it that are still out.
    until: int
    waiting: int
    tally: Tally
    #: By chain: the iterations that its running task has reported, and the rank that last had it.
    sampled: dict[int, int] = field(default_factory=dict)
    ranks: dict[int, int] = field(default_factory=dict)


class Schedule:
    """Every chain gets a task, even a finished one: only its bytes can show that it is whole.

    With targets, no chain passes the end of a round until the test there has failed. So where a
    baseline stops depends neither on timing nor on interruptions.
    """

    def __init__(
        self,
        assessments: dict[Key, Assessment],
        index: Index,
        journal: Journal,
        settings: SamplerSettings,
        skipped: int = 0,
    ) -> None:
        self._journal, self._settings = journal, settings
        self._baselines: dict[Key, _Baseline] = {}
        for key, assessment in assessments.items():
            iterations = stored_iterations(index, key, settings.chains)
            until = journal.stopped_at(key, criteria(settings)) or settings.round_end(
                max(iterations) - settings.burn_in
            )
            tally = tally_of(key, iterations, journal, settings)
            self._baselines[key] = _Baseline(
                assessment.flops, index.get(key, {}), iterations, until, settings.chains, tally
            )
        every = self._baselines.values()
        self.tally = total([Tally(skipped, skipped), *(one.tally for one in every)])
        #: In the operations that metadata predict: still to do, and done by this launch.
        self.work_left = sum(map(_work_left, every))
        self.work_done = 0.0
        order = sorted(self._baselines, key=lambda key: _precedence(self._baselines[key]))
        self.queue: Queue[Advance | Judge] = Queue(map(self._round, order))

    def demand(self, assessments: dict[Key, Assessment], ranks: int) -> Demand:
        sizes = [
            (one.tally.chains - one.tally.chains_finished, assessments[key].chain_bytes)
            for key, one in self._baselines.items()
        ]
        # A chain that only seems finished needs room too, but that is rare enough to overflow.
        largest = max((size for _, size in sizes), default=0)
        needed = sum(chains * size for chains, size in sizes)
        return Demand(sum(chains for chains, _ in sizes), max(needed, largest), largest, ranks)

    def hear(self, report: Report) -> None:
        task, value = report.task, report.value
        key = task.key
        baseline = self._baselines[key]
        if isinstance(value, Skipped):
            if key not in self._journal.skipped:
                self._journal.skip(key, value.reason)
        elif isinstance(value, Failed):
            for chain in [task.chain] if isinstance(task, Advance) else self._going(key):
                self._journal.fail(key, chain, *value)
        elif isinstance(value, Advanced):
            self._note_position(baseline, task.chain, value, report.final)
        elif value:
            self._journal.converge(key, baseline.until, criteria(self._settings))
        else:
            baseline.until = self._settings.round_end(baseline.until + 1)
            tasks = self._round(key)
            baseline.waiting = len(tasks)
            for following in tasks:
                self.queue.add(following, baseline.ranks[following.chain])
        if report.final and isinstance(task, Advance):
            self._end_task(task, report.rank)

        before = _work_left(baseline)
        after = tally_of(key, baseline.iterations, self._journal, self._settings)
        self.tally, baseline.tally = self.tally.changed(baseline.tally, after), after
        self.work_left += _work_left(baseline) - before

    def _note_position(self, baseline: _Baseline, chain: int, at: Advanced, final: bool) -> None:
        baseline.iterations[chain] = at.iteration
        self.work_done += baseline.flops * (at.sampled - baseline.sampled.pop(chain, 0))
        if not final:
            baseline.sampled[chain] = at.sampled
        elif baseline.until < self._settings.draws:
            known = {entry[:3]: entry for entry in (*baseline.entries.get(chain, ()), *at.entries)}
            baseline.entries[chain] = list(known.values())

    def _end_task(self, task: Advance, rank: int) -> None:
        key, settings = task.key, self._settings
        baseline = self._baselines[key]
        baseline.waiting -= 1
        if baseline.until == settings.draws or key in self._journal.converged:
            return
        baseline.ranks[task.chain] = rank
        going = self._going(key)
        if going and not baseline.waiting:
            entries = [baseline.entries.get(chain, []) for chain in going]
            self.queue.add(Judge(key, baseline.until, entries), rank)

    def _going(self, key: Key) -> list[int]:
        failed = self._journal.failed.get(key, {})
        chains = 0 if key in self._journal.skipped else self._settings.chains
        return [chain for chain in range(chains) if chain not in failed]

    def _round(self, key: Key) -> list[Advance]:
        baseline = self._baselines[key]
        stored = [entry for entries in baseline.entries.values() for entry in entries[-2:]][:8]
        return [
            Advance(key, chain, baseline.until, baseline.entries.get(chain, []), stored)
            for chain in self._going(key)
        ]


def _precedence(baseline: _Baseline) -> tuple[bool, bool, float]:
    """Finish what was begun. Then the most expensive go first, so that no long task is last."""
    left = _work_left(baseline)
    return not left, not baseline.tally.iterations_done, -left


def _work_left(baseline: _Baseline) -> float:
    return baseline.flops * (baseline.tally.iterations - baseline.tally.iterations_done)
