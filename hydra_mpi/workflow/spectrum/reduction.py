"""The first stage, on any rank: a batch's visibilities to its stored sums."""

import time
from collections.abc import Generator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hydra_mpi.array import Sums, reduce_member
from hydra_mpi.data import Baseline, Catalog
from hydra_mpi.data.index.rows import digest
from hydra_mpi.errors import InputError, UnusableBaseline
from hydra_mpi.notices import from_json
from hydra_mpi.parallel import Halt, Interrupted
from hydra_mpi.store.trees import Unreadable, read_facts, read_tree, write_tree
from hydra_mpi.workflow.spectrum.batches import Batch, Fate, Outcome
from hydra_mpi.workflow.spectrum.request import Request

#: Checkpoints take at most one part in this many of the time.
CHECKPOINT_SHARE = 20


class Task(NamedTuple):
    batch: Batch
    path: Path
    #: For each member, the digest of its files.
    files: tuple[str, ...]
    #: Those of its members that repeat another, each with the other's name.
    repeats: Mapping[str, str]

    def holds(self, place: int, outcome: Outcome) -> bool:
        """Whether a stored outcome is right for this place, if the data are the same."""
        names = [one.name for one in self.batch.members[place : place + 1]]
        is_repeat = outcome.name in self.repeats
        return names == [outcome.name] and is_repeat == (outcome.fate == Fate.REPEATED)


def read_outcomes(path: Path) -> list[Outcome]:
    """Return those of the members whose sums a file holds: the first few of a batch, or all."""
    try:
        stored = read_facts(path)
    except Unreadable:
        return []
    return [
        Outcome(**one | {"fate": Fate(one["fate"]), "notices": from_json(one["notices"])})
        for one in stored
    ]


@dataclass
class Reducer:
    request: Request
    halt: Halt
    #: The night that was read last. Only its copy of the catalog keeps what it has read.
    _open: tuple[int | None, Catalog] | None = None

    def work(self, task: Task) -> Generator[Outcome | None, None, list[Outcome]]:
        """Add the members that are not yet stored. Yield each one's outcome, and return all."""
        stored = read_outcomes(task.path)
        outcomes, total = yield from self._resume(task, stored)
        due = time.monotonic() + self.request.config.output.checkpoint_seconds
        with suppress(Interrupted):
            while len(outcomes) < len(task.files) and not self.halt:
                outcome, sums = self.halt.interruptibly(self._reduce, task, len(outcomes))
                if total is None:
                    total = sums
                elif sums is not None:
                    total += sums
                del sums
                outcomes.append(outcome)
                if time.monotonic() > due:
                    due, stored = self._save(task, outcomes, total), list(outcomes)
                yield outcome
        if outcomes and outcomes != stored:
            self._save(task, outcomes, total)
        return outcomes

    def _resume(
        self, task: Task, stored: list[Outcome]
    ) -> Generator[None, None, tuple[list[Outcome], Sums | None]]:
        """Return the stored work if all of it still holds, since no member can be taken out."""
        outcomes = []
        for place, outcome in enumerate(stored):
            if not (task.holds(place, outcome) and self._is_unchanged(task, place, outcome)):
                return [], None
            outcomes.append(outcome._replace(files=task.files[place]))
            yield
        try:
            return outcomes, read_tree(task.path) if outcomes else None
        except Unreadable:
            return [], None

    def _is_unchanged(self, task: Task, place: int, outcome: Outcome) -> bool:
        if outcome.files == task.files[place] and outcome.fate != Fate.FAILED:
            return True
        if outcome.fate in (Fate.USED, Fate.REPEATED):
            return self.halt.interruptibly(self._read, task, place)[0].data == outcome.data
        return self.halt.interruptibly(self._reduce, task, place)[0].fate == outcome.fate

    def _read(self, task: Task, place: int) -> tuple[Outcome, Baseline | None]:
        member = task.batch.members[place]
        outcome = Outcome(member.name, Fate.USED, task.files[place])
        if self._open is None or self._open[0] != member.night:
            self._open = member.night, replace(self.request.catalog(member))
        try:
            baseline = self._open[1].load(member.key)
        except InputError as error:
            return _left_out(outcome, error), None
        assert baseline.lst_rad is not None and baseline.uvw_m is not None
        data = digest(baseline.vis, baseline.weights, baseline.lst_rad, baseline.uvw_m)
        # The same for a copy that is conjugated, or stored in single precision.
        amplitudes = digest(np.abs(baseline.vis.astype(np.complex64)))
        return outcome._replace(data=data.hex(), visibilities=amplitudes.hex()), baseline

    def _reduce(self, task: Task, place: int) -> tuple[Outcome, Sums | None]:
        outcome, baseline = self._read(task, place)
        if baseline is None:
            return outcome, None
        if other := task.repeats.get(outcome.name):
            reason = f"it holds the same visibilities as {other}, which count once"
            return outcome._replace(fate=Fate.REPEATED, reason=reason), None
        group = self.request.groups[task.batch.group]
        try:
            sums = reduce_member(baseline, group, self.request.config, outcome.name)
        except Exception as error:
            # Bad settings are no member's own fault.
            if isinstance(error, InputError) and not isinstance(error, UnusableBaseline):
                raise
            return _left_out(outcome, error), None
        return outcome._replace(notices=sums.notices), sums

    def _save(self, task: Task, outcomes: list[Outcome], total: Sums | None) -> float:
        """Return when the next checkpoint is due."""
        start = time.monotonic()
        facts = [one._asdict() | {"notices": list(map(vars, one.notices))} for one in outcomes]
        write_tree(task.path, total, facts)
        least_s = CHECKPOINT_SHARE * (time.monotonic() - start)
        return time.monotonic() + max(self.request.config.output.checkpoint_seconds, least_s)


def _left_out(outcome: Outcome, error: Exception) -> Outcome:
    fate = Fate.UNUSABLE if isinstance(error, UnusableBaseline) else Fate.FAILED
    reason = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
    return outcome._replace(fate=fate, reason=reason)
