"""The time that the fit of the coupling takes, and its projection to a night of 350 antennas.

The larger arrays have few times, and every cost is taken to grow in proportion to them. Products of
matrices grow as the cube of the antennas, and the rest as the square.
"""

import time
from collections.abc import Iterator
from functools import wraps
from unittest.mock import patch

from benchmarks.coupled import corrected, mock
from benchmarks.timing import Row
from hydra_mpi.instrument.coupling import fit, mixing, normal

#: Antennas and times, each with 120 channels of 98 kHz.
SIZES = (24, 32), (61, 16), (127, 8)
BAND = {"channels": 120, "spacing_kHz": 97.65625}
#: Nine hours at the mock's 80 s.
ANTENNAS, TIMES = 350, 405


def timed(antennas: int, times: int) -> tuple[float, float, int]:
    """Return the fit's seconds, those of its products of matrices, and its number of steps."""
    change = {
        "array": {"antennas": antennas},
        "band": BAND,
        "times": {"count": times, "nights": 1},
        "eor": {"sky": "independent"},
        "foregrounds": {"sources": 30, "diffuse_power": 0},
    }
    (night,), spent = mock(change), []

    def watched(function):
        @wraps(function)
        def wrapper(*arguments):
            start = time.process_time()
            result = function(*arguments)
            spent.append(time.process_time() - start)
            return result

        return wrapper

    with (
        patch.object(mixing, "left_product", watched(mixing.left_product)),
        patch.object(normal, "left_product", watched(normal.left_product)),
        patch.object(normal, "_adjoint", watched(normal._adjoint)),
        patch.object(fit, "_step", wraps=fit._step) as steps,
    ):
        start = time.process_time()
        corrected(night)
        return time.process_time() - start, sum(spent), steps.call_count


def measure() -> Iterator[Row]:
    for antennas, times in SIZES:
        total_s, cubic_s, steps = timed(antennas, times)
        measured = f"{total_s:.0f} s in {steps} steps, of which {cubic_s:.0f} s are products"
        yield Row(f"The fit of {antennas} antennas, {times} times and 120 channels", measured)
    more = ANTENNAS / antennas
    hours = (cubic_s * more**3 + (total_s - cubic_s) * more**2) * TIMES / times / 3600
    work = f"Projected for {ANTENNAS} antennas and {TIMES} times"
    yield Row(work, f"{hours:.0f} core-hours", "100", hours < 100)
