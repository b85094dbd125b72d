"""What `status` says of any kind of directory."""

import time
from typing import Any

from hydra_mpi.store.launches import Launch
from hydra_mpi.workflow.words import counted, duration

SHOWN = 5
_AGAIN = "Run the same command to go on."
#: What to do in each state that leaves work undone.
ADVICE = {"stopped": _AGAIN, "killed": _AGAIN, "error": f"Fix the cause. {_AGAIN}"}


def launch_report(
    launch: Launch, posted: dict[str, Any], is_live: bool, working: tuple[str, ...]
) -> dict[str, Any]:
    """Say what became of a launch, from what it last `posted` of its progress.

    It passes through the `working` states in order, and was killed if it is in one but not live.
    """
    state = posted.get("state", working[0])
    return {
        "number": launch.number,
        "part": list(launch.part),
        "ranks": launch.facts["ranks"],
        "job": launch.job,
        "state": "killed" if state in working and not is_live else state,
        "reason": posted.get("reason"),
        "started": launch.facts["started"],
        "updated": posted.get("updated", launch.facts["started"]),
        "seconds_left": posted.get("seconds_left") if is_live else None,
    }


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


def first_few(lines: list[str], noun: str) -> list[str]:
    if len(lines) <= SHOWN:
        return lines
    return [*lines[:SHOWN], f"... and {counted(len(lines) - SHOWN, f'more {noun}')} (see --json)"]
