"""Signals and time limits, turned into a request to stop."""

import _thread
import os
import re
import signal
import subprocess
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from hydra_mpi import parallel
from hydra_mpi.errors import InputError
from hydra_mpi.parallel import Halt, World

SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)
#: Never sent. Its handler is how another thread has the main one enforce a halt, this often.
TICK, TICK_S = signal.SIGURG, 0.5
#: A run stops this long before its limit: a twentieth of its time, within these bounds.
MARGIN_S = (15.0, 300.0)

_CLOCK = re.compile(r"(?:(\d+)-)?(?:(\d+):)?(\d+):(\d+)")


@contextmanager
def stoppable(time_limit_s: float | None = None) -> Iterator[tuple[World, Halt]]:
    """Join the other ranks, and catch the signals and the time limit until the block ends."""
    start, halt = time.monotonic(), Halt()
    interrupted: list[float] = []

    def on_signal(number: int, frame: Any) -> None:
        halt.ask("Ctrl-C" if number == signal.SIGINT else signal.Signals(number).name)
        if number == signal.SIGINT:
            interrupted.append(time.monotonic())
            # A terminal and a launcher may each pass on one press, so a second must come later.
            if interrupted[-1] - interrupted[0] > 1:
                signal.signal(number, signal.SIG_DFL)
                signal.raise_signal(number)

    caught = SIGNALS if threading.current_thread() is threading.main_thread() else ()
    before = {number: signal.signal(number, on_signal) for number in caught}
    timer, ended = None, threading.Event()

    def tick() -> None:
        while not ended.wait(TICK_S):
            _thread.interrupt_main(TICK)

    ticker = threading.Thread(target=tick, daemon=True)
    try:
        world = parallel.world()
        for number in caught:
            # Again, since some MPI libraries take SIGUSR1 for themselves as they start.
            signal.signal(number, on_signal)
            signal.siginterrupt(number, False)
        if caught:
            before[TICK] = signal.signal(TICK, lambda _, frame: halt.enforce(world, frame))
            ticker.start()
        limits = [world.share(slurm_seconds_left)]
        if time_limit_s is not None:
            limits.append(time_limit_s - (time.monotonic() - start))
        if known := [limit for limit in limits if limit is not None]:
            wait = min(usable_seconds(min(known)), threading.TIMEOUT_MAX)
            timer = threading.Timer(wait, halt.ask, ["the time limit"])
            timer.daemon = True
            timer.start()
        yield world, halt
    finally:
        ended.set()
        if ticker.is_alive():
            ticker.join()
        if timer is not None:
            timer.cancel()
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


def usable_seconds(left: float) -> float:
    """Leave time to finish an iteration and write checkpoints, but use half of a short job."""
    return max(0, left - min(max(left / 20, MARGIN_S[0]), MARGIN_S[1], left / 2))


def slurm_seconds_left() -> float | None:
    """Return None outside a Slurm job, or if it has no limit that can be found."""
    job, end = os.environ.get("SLURM_JOB_ID"), os.environ.get("SLURM_JOB_END_TIME", "")
    if not job:
        return None
    # Slurm sets it from 23.02. It is stale, and may be past, if the limit was raised since.
    if end.isdecimal() and int(end) > time.time():
        return int(end) - time.time()
    command = ["squeue", "--noheader", "--jobs", job, "--format", "%A %L"]
    try:
        answer = subprocess.run(command, capture_output=True, text=True, timeout=10, check=True)
    except (OSError, subprocess.SubprocessError):
        return None
    # The last job of an array has the array's own number, which lists all of its jobs.
    rows = [row for row in map(str.split, answer.stdout.splitlines()) if row[:1] == [job]]
    return _clock_seconds(rows[0][-1]) if rows else None


def parse_time_limit(text: str | None) -> float | None:
    if text is None:
        return None
    try:
        seconds = float(text)
    except ValueError:
        seconds = _clock_seconds(text) or 0 if text.count(":") == 2 else 0
    if not 0 < seconds < float("inf"):
        raise InputError(f"--time-limit {text}: give seconds, HH:MM:SS or D-HH:MM:SS.")
    return seconds


def _clock_seconds(text: str) -> float | None:
    if not (match := _CLOCK.fullmatch(text)):
        return None
    days, hours, minutes, seconds = (int(part or 0) for part in match.groups())
    return ((days * 24 + hours) * 60 + minutes) * 60 + seconds
