"""Rank 0's account of the first stage: which batches are stored, and what became of each member."""

from collections.abc import Iterator, Mapping
from pathlib import Path

from hydra_mpi.array.response.correction import Correction
from hydra_mpi.workflow.spectrum.batches import Fate, Outcome, make_batches
from hydra_mpi.workflow.spectrum.origin import Origin, code_digest, digest_of
from hydra_mpi.workflow.spectrum.reduction import Task, read_outcomes
from hydra_mpi.workflow.spectrum.request import Request
from hydra_mpi.workflow.spectrum.solving import StoredGroup


class Ledger:
    def __init__(
        self,
        request: Request,
        origin: Origin,
        files: dict[str, str],
        sums: Path,
        is_probe: bool = False,
    ) -> None:
        self._request = request
        #: In the order in which they are added up.
        self.tasks: list[Task] = []
        for place, (group, members) in enumerate(zip(request.groups, request.members, strict=True)):
            shared = digest_of(
                code_digest(), origin.settings, group.digest, is_probe and request.windows
            )
            for batch in make_batches(place, members, origin.nights, group.sums_bytes):
                first = batch.members[0].name
                path = sums / f"{first}.{shared[:16]}.npz"
                self.tasks.append(
                    Task(batch, path, tuple(files[m.name] for m in batch.members), {}, is_probe)
                )
        self.stored = {task.path: read_outcomes(task.path) for task in self.tasks}
        self._find_repeats()
        #: The batches that this launch has run.
        self._tried: set[Path] = set()

    @property
    def outcomes(self) -> list[Outcome]:
        return [outcome for task in self.tasks for outcome in self._current(task)]

    def done(self, task: Task) -> int:
        return len(list(self._current(task)))

    def record(self, task: Task, outcomes: list[Outcome]) -> None:
        self.stored[task.path] = outcomes
        self._tried.add(task.path)

    def correct(self, corrections: Mapping[str, Correction]) -> None:
        """Give the members their corrections. Batches that were made with others run again."""
        for place, task in enumerate(self.tasks):
            names = (one.name for one in task.batch.members)
            own = {name: corrections[name] for name in names if name in corrections}
            self.tasks[place] = task._replace(corrections=own)
        self._find_repeats()

    def remaining(self) -> list[Task]:
        """Return the batches to run, the longest first."""
        if not (left := self._unfinished()):
            self._find_repeats()
            left = self._unfinished()
        groups = self._request.groups
        return sorted(left, key=lambda t: -len(t.files) * groups[t.batch.group].sums_bytes)

    def with_sums(self) -> dict[int, list[Task]]:
        """Return the batches that have sums, by their group's place."""
        found: dict[int, list[Task]] = {}
        for task in self.tasks:
            if any(outcome.fate == Fate.USED for outcome in self.stored[task.path]):
                found.setdefault(task.batch.group, []).append(task)
        return found

    def stored_groups(self) -> list[StoredGroup]:
        return [
            StoredGroup(
                self._request.groups[place], [(task.path, *task.batch[2:]) for task in tasks]
            )
            for place, tasks in self.with_sums().items()
        ]

    def digest(self) -> str:
        """Return what changes if any group's sums do."""
        batches = [(task.path.name, task.batch[2:]) for task in self.tasks]
        return digest_of(
            batches, [(one.name, one.fate, one.data, one.correction) for one in self.outcomes]
        )

    def _current(self, task: Task) -> Iterator[Outcome]:
        stored = self.stored[task.path]
        for place, outcome in enumerate(stored if len(stored) <= len(task.files) else ()):
            is_retried = outcome.fate == Fate.FAILED and task.path not in self._tried
            if (outcome.name, outcome.files) != (task.batch.members[place].name, task.files[place]):
                return
            if not is_retried:
                yield outcome

    def _unfinished(self) -> list[Task]:
        return [task for task in self.tasks if self.done(task) < len(task.files)]

    def _find_repeats(self) -> None:
        """Of members with the same visibilities, keep the first. The others' batches run again."""
        first: dict[str, str] = {}
        for place, task in enumerate(self.tasks):
            repeats = {}
            for one in self.stored[task.path]:
                is_data = one.fate in (Fate.USED, Fate.REPEATED)
                if is_data and first.setdefault(one.visibilities, one.name) != one.name:
                    repeats[one.name] = first[one.visibilities]
            self.tasks[place] = task = task._replace(repeats=repeats)
            if not all(map(task.holds, range(len(task.files)), self.stored[task.path])):
                self.stored[task.path] = []
