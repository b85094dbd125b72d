"""`status` of a spectrum's directory, from the progress file of its newest launch."""

from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

from hydra_mpi.store.files import read_json
from hydra_mpi.store.launches import list_launches
from hydra_mpi.workflow.progress import PROGRESS
from hydra_mpi.workflow.spectrum.progress import REDUCING, SHAPE, SOLVING, SpectrumProgress
from hydra_mpi.workflow.spectrum.workspace import Workspace
from hydra_mpi.workflow.status import ADVICE, first_few, launch_line, launch_report
from hydra_mpi.workflow.words import duration


def read_status(run: Path) -> dict[str, Any]:
    """Return what `status --json` prints."""
    workspace = Workspace(run)
    started = [one for one in list_launches(workspace.work) if (one.folder / PROGRESS).exists()]
    has_result = workspace.result.is_file()
    if has_result:
        from hydra_mpi.store.hdf5 import is_damaged

        has_result = not is_damaged(workspace.result)
    progress, reports = SpectrumProgress("ended" if has_result else "stopped"), []
    for launch in started[-1:]:
        # In this order, so that a launch that ends meanwhile is not taken for a killed one.
        is_live = launch.is_live()
        posted = read_json(launch.folder / PROGRESS, SHAPE) or {}
        reports.append(launch_report(launch, posted, is_live, (REDUCING, SOLVING)))
        progress = _progress(posted | reports[-1])
    if progress.state == "ended":
        progress.state = "done" if has_result else "stopped"
    result = "current" if progress.state == "done" else "older" if has_result else "absent"
    return asdict(progress) | {"spectrum": result, "launches": reports}


def status_lines(run: Path, status: dict[str, Any]) -> list[str]:
    progress = _progress(status)
    lines = [f"{run}: {progress.state}"]
    if progress.members:
        left = progress.seconds_left
        soon = "" if left is None else f", about {duration(left)} left for the members"
        lines += [f"Progress: {progress}{soon}", f"Groups: {progress.groups:,}"]
    lines += map(launch_line, status["launches"])
    left_out = [f"Left out {name}: {reason}" for name, reason in progress.left_out.items()]
    lines += first_few(left_out, "member")
    if progress.state in ADVICE:
        lines.append(ADVICE[progress.state])
    if status["spectrum"] != "absent":
        whose = "The" if status["spectrum"] == "current" else "An earlier launch's"
        lines.append(f"{whose} spectrum is in {Workspace(run).result}.")
    return lines


def _progress(values: dict[str, Any]) -> SpectrumProgress:
    names = (field.name for field in fields(SpectrumProgress))
    return SpectrumProgress(**{name: values[name] for name in names if name in values})
