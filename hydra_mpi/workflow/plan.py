"""What the plans of all commands share: the time on some ranks, the memory, and the table."""

import heapq
import math
import resource
import sys
from typing import Any

from hydra_mpi.workflow.words import counted, duration, size

#: With no number of ranks given, there are enough for sampling to take this long.
AIMED_S = 2 * 3600
#: The #SBATCH lines ask for this many times the time and memory.
SPARE = 1.5


def table_lines(plan: dict[str, Any], work: dict[str, str], stages: str, disk: str) -> list[str]:
    """`work` has the command's own first rows, and `stages` says what the time is spent on."""
    hours, ranks = plan["core_hours"], counted(plan["ranks"], "rank")
    rows = work | {
        "Core-hours": f"{hours:,.0f}" if hours >= 100 else f"{hours:.3g}",
        "Time": f"{duration(plan['seconds'])} on {ranks}, of which {stages}",
        "Memory per rank": size(plan["memory_bytes"]),
        "Disk": disk,
    }
    return [
        *(f"Note: {notice}" for notice in plan["notices"]),
        *(f"{name + ':':<17}{text}" for name, text in rows.items()),
        "",
        *plan["sbatch"],
    ]


def makespan(lengths: list[float], ranks: int) -> float:
    """Return when the last task ends, if the longest go first, each to the first free rank."""
    free = [0.0] * min(ranks, len(lengths))
    for length in sorted(lengths, reverse=True):
        heapq.heapreplace(free, free[0] + length)
    return max(free)


def peak_memory() -> int:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak


def sbatch_lines(ranks: int, memory: int, seconds: float) -> list[str]:
    hours, minutes = divmod(math.ceil(SPARE * seconds / 60) + 5, 60)
    days, hours = divmod(hours, 24)
    return [
        f"#SBATCH --ntasks={ranks}",
        "#SBATCH --cpus-per-task=1",
        f"#SBATCH --mem-per-cpu={100 * math.ceil(SPARE * memory / 2**20 / 100)}M",
        f"#SBATCH --time={f'{days}-' if days else ''}{hours:02d}:{minutes:02d}:00",
    ]
