"""`status`: how far a run has come, from the small files that its launches keep."""

from pathlib import Path
from typing import Any

from hydra_mpi.commands.run.progress import GATHERING, SAMPLING
from hydra_mpi.store.directory import POSTERIOR, Manifest, Name, read_manifest
from hydra_mpi.store.files import COUNT, read_json
from hydra_mpi.store.inventory import damaged_files
from hydra_mpi.store.journal import Journal, read_journal
from hydra_mpi.store.launches import Launch, list_launches, live_among
from hydra_mpi.workflow.gathered import Gathered, read_gathered
from hydra_mpi.workflow.progress import PROGRESS, SHARED_SHAPE
from hydra_mpi.workflow.status import ADVICE, first_few, launch_line, launch_report
from hydra_mpi.workflow.tally import Tally, total
from hydra_mpi.workflow.words import duration

_TALLY = dict.fromkeys(Tally._fields, COUNT)
_START = {"revision": COUNT, "parts": [_TALLY]}
_PROGRESS = SHARED_SHAPE | {"revision": COUNT, "tally": _TALLY}


def read_status(run: Path) -> dict[str, Any]:
    """Return what `status --json` prints."""
    manifest, journal = read_manifest(run), read_journal(run)
    tallies, launches = _latest(run)
    reports = _reports(launches, tallies)
    tally, gathered = total(tallies), read_gathered(run)
    is_current = gathered is not None and _is_current(gathered, manifest, journal, tally)

    states = {report["state"] for report in reports}
    state = next((s for s in (SAMPLING, GATHERING) if s in states), None)
    if state is None and gathered and is_current and not gathered.unfinished:
        state, tally = "done", tally if tally.chains and tally.is_complete else _tally(gathered)
    elif state is None and reports and tally.is_complete and "error" not in states:
        state = "sampled"
    state = state or next((s for s in ("error", "killed") if s in states), "stopped")

    is_damaged = gathered is None and (run / POSTERIOR).exists()
    left = [r["seconds_left"] for r in reports if r["seconds_left"] is not None]
    keys, chains = set(manifest.baselines), manifest.config["sampler"]["chains"]
    return {
        "state": state,
        **tally._asdict(),
        "seconds_left": max(left, default=None),
        "posterior": "current" if is_current else "older" if gathered else "absent",
        "damaged": [f"{run / POSTERIOR} cannot be read"] * is_damaged + damaged_files(run),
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


def iterations_done(run: Path) -> int:
    """Return what `status` would show, for a gather to record."""
    tallies, launches = _latest(run)
    for launch in launches:
        _progress(launch, tallies)
    return total(tallies).iterations_done


def status_lines(run: Path, status: dict[str, Any]) -> list[str]:
    tally = Tally(*(status[name] for name in Tally._fields))
    advice = ADVICE | {
        "done": f"The posterior is in {run / 'posterior.h5'}.",
        "sampled": f"`hydra-mpi gather {run}` writes the posterior.",
        "killed": f"{ADVICE['killed']} Only the work since the last checkpoint is lost.",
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
    lines += first_few([f"Damaged: {text}" for text in status["damaged"]], "file")
    return lines + ([advice[status["state"]]] if status["state"] in advice else [])


def _latest(run: Path) -> tuple[list[Tally], list[Launch]]:
    """Return each part's tally when the newest launch began, and each part's newest launch."""
    started = [one for one in list_launches(run) if (one.folder / "start.json").exists()]
    start = read_json(started[-1].folder / "start.json", _START) if started else None
    if start is None or len(start["parts"]) != started[-1].part.of:
        return [], []
    newest: dict[int, Launch] = {}
    for launch in reversed(started):
        if launch.part.of != started[-1].part.of:
            break
        newest.setdefault(launch.part.number, launch)
    current = [
        launch
        for _, launch in sorted(newest.items())
        if (read_json(launch.folder / PROGRESS, _PROGRESS) or start)["revision"]
        == start["revision"]
    ]
    return [_as_tally(part) for part in start["parts"]], current


def _as_tally(values: dict[str, int]) -> Tally:
    return Tally(*(values[name] for name in Tally._fields))


def _progress(launch: Launch, tallies: list[Tally]) -> dict[str, Any]:
    """Read a launch's progress, and bring its part's tally up to date."""
    progress = read_json(launch.folder / PROGRESS, _PROGRESS)
    if progress:
        tallies[launch.part.number - 1] = _as_tally(progress["tally"])
    return progress or {}


def _reports(launches: list[Launch], tallies: list[Tally]) -> list[dict[str, Any]]:
    # In this order, so that a launch that ends meanwhile is not taken for a killed one.
    live = {launch.number for launch in live_among(launches, patient=False)}
    return [
        launch_report(one, _progress(one, tallies), one.number in live, (SAMPLING, GATHERING))
        | {"store": one.facts["store"]}
        for one in launches
    ]


def _is_current(gathered: Gathered, manifest: Manifest, journal: Journal, tally: Tally) -> bool:
    """Judge by what the posterior holds: a copy may change any file's time."""

    def asked(one: Manifest) -> list[Any]:
        beam = {name: value for name, value in one.config["beam"].items() if name != "file"}
        return [one.extent, one.config["sampler"]["seed"], one.config["cosmology"], beam]

    failed = {(key, chain) for key, causes in journal.failed.items() for chain in causes}
    is_retried = bool(tally.chains and gathered.failed - failed)
    is_behind = bool(gathered.unfinished) and gathered.iterations != tally.iterations_done
    return asked(gathered.manifest) == asked(manifest) and not is_retried and not is_behind


def _tally(gathered: Gathered) -> Tally:
    """Count a finished run from its posterior, since `launches/` may have been removed."""
    settings, held = gathered.manifest.config["sampler"], gathered.held.values()
    iterations = sum(chains * (settings["burn_in"] + draws) for chains, draws in held)
    finished, failed = sum(chains for chains, _ in held), len(gathered.failed)
    return Tally(
        baselines=len(gathered.manifest.baselines),
        baselines_skipped=len(gathered.skipped),
        baselines_converged=sum(draws < settings["draws"] for _, draws in held),
        chains=finished + failed,
        chains_finished=finished,
        chains_failed=failed,
        iterations=iterations,
        iterations_done=iterations,
    )


def _named(key: Name) -> str:
    return "({}, {}, {})".format(*key)
