"""How far `inject` has come, and what `status` says of it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra_mpi.store.files import COUNT, read_json
from hydra_mpi.store.launches import list_launches
from hydra_mpi.workflow.progress import PROGRESS, SHARED_SHAPE, Progress
from hydra_mpi.workflow.spectrum.workspace import Workspace
from hydra_mpi.workflow.status import ADVICE, launch_line, launch_report
from hydra_mpi.workflow.words import duration

INJECTING = "injecting"
_SHAPE = SHARED_SHAPE | {"trials": COUNT, "trials_done": COUNT}


@dataclass
class InjectProgress(Progress):
    state: str = INJECTING
    trials: int = 0
    trials_done: int = 0

    def __str__(self) -> str:
        return f"{self.trials_done:,} of {self.trials:,} analyses with a sky added"


def inject_folder(run: Path) -> Path:
    return Workspace(run).work / "inject"


def read_status(run: Path) -> dict[str, Any] | None:
    """Return what `status --json` prints under `inject`, or None if that has never run."""
    started = [one for one in list_launches(inject_folder(run)) if (one.folder / PROGRESS).exists()]
    if not started:
        return None
    is_live = started[-1].is_live()
    posted = read_json(started[-1].folder / PROGRESS, _SHAPE) or {}
    report = launch_report(started[-1], posted, is_live, (INJECTING,))
    state = report["state"]
    if state == "ended":
        from hydra_mpi.results.spectrum.file import has_recovery

        state = "done" if has_recovery(Workspace(run).result) else "outdated"
    counts = {name: posted.get(name, 0) for name in ("trials", "trials_done")}
    return {"state": state, **counts, "seconds_left": report["seconds_left"], "launches": [report]}


def status_lines(status: dict[str, Any]) -> list[str]:
    progress = InjectProgress(trials=status["trials"], trials_done=status["trials_done"])
    left = status["seconds_left"]
    soon = "" if left is None else f", about {duration(left)} left"
    lines = [f"inject: {status['state']}", f"Progress: {progress}{soon}"]
    lines += map(launch_line, status["launches"])
    advice = ADVICE | {"outdated": "The spectrum has been made again since. Run inject again."}
    return lines + [advice[state] for state in [status["state"]] if state in advice]
