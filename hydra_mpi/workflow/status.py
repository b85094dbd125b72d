"""The lines that `status` prints for any kind of directory."""

import time
from typing import Any

from hydra_mpi.workflow.words import counted, duration

SHOWN = 5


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
