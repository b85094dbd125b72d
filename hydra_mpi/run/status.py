"""`status`: how far a run has come, from the small files that its launches keep."""

import time
from pathlib import Path
from typing import Any

from hydra_mpi.run.progress import PROGRESS
from hydra_mpi.run.tally import Tally, total
from hydra_mpi.run.words import counted, duration
from hydra_mpi.store.directory import Name, read_manifest
from hydra_mpi.store.files import read_json
from hydra_mpi.store.journal import read_journal
from hydra_mpi.store.launches import Launch, launch_folders, list_launches

SHOWN = 5


def read_status(run: Path) -> dict[str, Any]:
    """Return what `status --json` prints."""
    manifest, journal = read_manifest(run), read_journal(run)
    tallies, launches = _latest(run)
    reports = [_report(launch, tallies) for launch in launches]
    tally = total(tallies)

    posterior = run / "posterior.h5"
    gathered = posterior.stat().st_mtime if posterior.exists() else None
    is_current = gathered is not None and not _sampled_since(run, gathered)
    states = {report["state"] for report in reports}
    state = next((s for s in ("sampling", "gathering") if s in states), None)
    if state is None and reports and tally.is_complete and (is_current or "error" not in states):
        state = "done" if is_current else "sampled"
    state = state or next((s for s in ("error", "killed") if s in states), "stopped")

    left = [r["seconds_left"] for r in reports if r["seconds_left"] is not None]
    keys, chains = set(manifest.baselines), manifest.config["sampler"]["chains"]
    return {
        "state": state,
        **tally._asdict(),
        "seconds_left": max(left, default=None),
        "posterior": "absent" if gathered is None else "current" if is_current else "older",
        "launches": reports,
        "skipped": [
            {"baseline": key, "reason": reason}
            for key, reason in sorted(journal.skipped.items())
            if key in keys
        ],
        "failed": [
            {"baseline": key, "chain": chain, "cause": cause}
            for key, causes in sorted(journal.failed.items())
            for chain, cause in sorted(causes.items())
            if key in keys and chain < chains
        ],
    }


def status_lines(run: Path, status: dict[str, Any]) -> list[str]:
    tally = Tally(*(status[name] for name in Tally._fields))
    again = "Run the same command to go on."
    advice = {
        "done": f"The posterior is in {run / 'posterior.h5'}.",
        "sampled": f"`hydra-mpi gather {run}` writes the posterior.",
        "killed": f"{again} Only the work since the last checkpoint is lost.",
        "stopped": again,
        "error": f"Fix the cause. {again}",
    }
    lines = [f"{run}: {status['state']}", f"Progress: {tally}"]
    if status["seconds_left"] is not None:
        lines[-1] += f", about {duration(status['seconds_left'])} left"
    lines.append(
        f"Baselines: {tally.baselines:,}"
        + (f", {tally.baselines_skipped:,} skipped" if tally.baselines_skipped else "")
        + (f", {tally.baselines_converged:,} met the targets" if tally.baselines_converged else "")
    )
    launches = sorted(status["launches"], key=lambda report: report["state"] == "ended")
    lines += first_few([launch_line(report) for report in launches], "part")
    failed = [
        f"Failed {_named(f['baseline'])} chain {f['chain']}: {f['cause']}" for f in status["failed"]
    ]
    lines += first_few(failed, "failure")
    lines += first_few(
        [f"Skipped {_named(s['baseline'])}: {s['reason']}" for s in status["skipped"]], "skip"
    )
    return lines + ([advice[status["state"]]] if status["state"] in advice else [])


def _latest(run: Path) -> tuple[list[Tally], list[Launch]]:
    """Return each part's tally when the newest launch began, and each part's newest launch."""
    started = [one for one in list_launches(run) if (one.folder / "start.json").exists()]
    start = read_json(started[-1].folder / "start.json") if started else None
    if start is None:
        return [], []
    newest: dict[int, Launch] = {}
    for launch in reversed(started):
        if launch.part.of != started[-1].part.of:
            break
        newest.setdefault(launch.part.number, launch)
    current = [
        launch
        for _, launch in sorted(newest.items())
        if (read_json(launch.folder / PROGRESS) or start)["revision"] == start["revision"]
    ]
    return [Tally(**part) for part in start["parts"]], current


def _report(launch: Launch, tallies: list[Tally]) -> dict[str, Any]:
    """Describe a launch, and bring its part's tally up to date."""
    # In this order, so that a launch that ends meanwhile is not taken for a killed one.
    is_live = launch.is_live()
    progress = read_json(launch.folder / PROGRESS) or {}
    state = progress.get("state", "sampling")
    if "tally" in progress:
        tallies[launch.part.number - 1] = Tally(**progress["tally"])
    return {
        "number": launch.number,
        "part": list(launch.part),
        "ranks": launch.facts["ranks"],
        "store": launch.facts["store"],
        "job": launch.job,
        "state": "killed" if state in ("sampling", "gathering") and not is_live else state,
        "reason": progress.get("reason"),
        "started": launch.facts["started"],
        "updated": progress.get("updated", launch.facts["started"]),
        "seconds_left": progress.get("seconds_left") if is_live else None,
    }


def _sampled_since(run: Path, moment: float) -> bool:
    paths = (folder / PROGRESS for folder in launch_folders(run))
    later = (path for path in paths if path.exists() and path.stat().st_mtime > moment)
    return any((read_json(path) or {}).get("new_draws") for path in later)


def launch_line(report: dict[str, Any]) -> str:
    number, of = report["part"]
    part = f", part {number}/{of}" if of > 1 else ""
    state, ago = report["state"], duration(max(0, time.time() - report["updated"]))
    fate = {
        "ended": f"ended {ago} ago",
        "killed": f"killed, last heard from {ago} ago",
        "stopped": f"stopped by {report['reason']} {ago} ago",
        "error": f"ended {ago} ago with an error: {report['reason']}",
    }.get(state, f"{state}, {duration(max(0, time.time() - report['started']))} since it began")
    ranks = counted(report["ranks"], "rank")
    return f"Launch {report['number']}{part} ({ranks}, {report['job']}): {fate}"


def _named(key: Name) -> str:
    return "({}, {}, {})".format(*key)


def first_few(lines: list[str], noun: str) -> list[str]:
    if len(lines) <= SHOWN:
        return lines
    return [*lines[:SHOWN], f"... and {counted(len(lines) - SHOWN, f'more {noun}')} (see --json)"]
