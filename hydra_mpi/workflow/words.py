"""Quantities as a person would say them."""

import os
import sys


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def duration(seconds: float) -> str:
    for limit, unit, name in ((120, 1, "s"), (7200, 60, "min"), (72 * 3600, 3600, "h")):
        if seconds < limit:
            value = seconds / unit
            return f"{value:.1f} {name}" if value < 10 else f"{value:.0f} {name}"
    return f"{seconds / 86400:,.1f} days"


def size(count: float) -> str:
    for unit in ("kB", "MB", "GB", "TB"):
        count /= 1000
        if count < 999.5 or unit == "TB":
            break
    return f"{count:.1f} {unit}" if count < 10 else f"{count:,.0f} {unit}"


def say(text: str) -> None:
    """Print at once: a batch log is a file, which Python would buffer."""
    try:
        print(text, flush=True)
    except OSError:
        # A log on a full disk, or a closed pipe, is no reason to lose work.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
