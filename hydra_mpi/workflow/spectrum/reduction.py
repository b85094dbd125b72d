"""The first stage, on any rank: a batch's visibilities to its stored probes, or its sums."""

import time
from collections.abc import Generator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

from hydra_mpi.array import Sums, reduce_member
from hydra_mpi.array.response.correction import Correction
from hydra_mpi.array.response.probe import Probe, probe_member
from hydra_mpi.data import Baseline
from hydra_mpi.notices import from_json
from hydra_mpi.parallel import Halt, Interrupted
from hydra_mpi.results.spectrum.observed import Member
from hydra_mpi.store.trees import Unreadable, read_facts, read_tree, write_tree
from hydra_mpi.workflow.spectrum.batches import Batch, Fate, Outcome
from hydra_mpi.workflow.spectrum.reading import Reader, process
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
    #: Whether it makes the members' probes, and not their sums.
    is_probe: bool = False
    #: By name, those of its members that have one. None until they are known.
    corrections: Mapping[str, Correction] | None = None

    def correction(self, name: str) -> Correction | None:
        return (self.corrections or {}).get(name)

    def holds(self, place: int, outcome: Outcome) -> bool:
        """Whether a stored outcome is right for this place, if the data are the same."""
        names = [one.name for one in self.batch.members[place : place + 1]]
        is_repeat = outcome.name in self.repeats
        if self.corrections is not None and outcome.correction != _digest(
            self.correction(outcome.name)
        ):
            return False
        return names == [outcome.name] and is_repeat == (outcome.fate == Fate.REPEATED)


def _digest(correction: Correction | None) -> str:
    return "" if correction is None else correction.digest


def probing(request: Request, group: int, member: Member, baseline: Baseline) -> tuple[Probe]:
    """A batch's probes are added up as tuples."""
    name, night, windows = member.name, member.night or 0, request.windows
    return (probe_member(baseline, request.groups[group], request.config, name, night, windows),)


def summing(
    request: Request, group: int, member: Member, baseline: Baseline, correction: Correction | None
) -> Sums:
    return reduce_member(baseline, request.groups[group], request.config, member.name, correction)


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

    @cached_property
    def _reader(self) -> Reader:
        return Reader(self.request)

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
        return self._reader.read(task.batch.members[place], task.files[place], task.is_probe)

    def _reduce(self, task: Task, place: int) -> tuple[Outcome, Any]:
        member, correction = (
            task.batch.members[place],
            task.correction(task.batch.members[place].name),
        )
        stage = probing if task.is_probe else partial(summing, correction=correction)
        work = partial(stage, self.request, task.batch.group, member)
        outcome, made = process(*self._read(task, place), task.repeats, work)
        return outcome._replace(correction=_digest(correction)), made

    def _save(self, task: Task, outcomes: list[Outcome], total: Sums | None) -> float:
        """Return when the next checkpoint is due."""
        start = time.monotonic()
        facts = [one._asdict() | {"notices": list(map(vars, one.notices))} for one in outcomes]
        write_tree(task.path, total, facts)
        least_s = CHECKPOINT_SHARE * (time.monotonic() - start)
        return time.monotonic() + max(self.request.config.output.checkpoint_seconds, least_s)
