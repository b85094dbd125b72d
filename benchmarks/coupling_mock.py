"""The mock with its coupling fitted, beside the same sky, noise and flags without coupling."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.coupled import MOCK, analysed, described, errors, listed, mock
from benchmarks.timing import Row

MISSING = [3, 12]


def flagged(night: Any, number: int) -> Any:
    """Flag 4% more of the cross-correlations, beside the mock's 1%."""
    night = night.copy()
    more = np.random.default_rng(number).random(night.flag_array.shape) < 0.04
    night.flag_array |= more & (night.ant_1_array != night.ant_2_array)[:, None, None]
    night.data_array[night.flag_array] = 1e4
    return night


def thinned(night: Any, _: int) -> Any:
    kept = np.setdiff1d(night.get_ants(), MISSING)
    return night.select(antenna_nums=kept, inplace=False, run_check=False)


CASES = {"The mock": lambda night, _: night, "5% flagged": flagged, "Two antennas missing": thinned}


def compared(name: str, coupled: list[Any], clean: list[Any]) -> Iterator[Row]:
    ours, control = (
        analysed([CASES[name](night, number) for number, night in enumerate(nights)], fitted)
        for nights, fitted in ((coupled, True), (clean, False))
    )
    yield Row(f"{name}, without coupling", described(control))
    yield Row(f"{name}, fitted", described(ours))
    apart = ((ours.estimate - control.estimate) / errors(ours))[1:]
    yield Row("Beyond 500 ns: difference in σ", listed(apart), "2", bool(np.all(abs(apart) < 2)))
    ratio = (errors(ours) / errors(control))[1:]
    yield Row("Beyond 500 ns: ratio of errors", listed(ratio), "1.3", bool(np.all(ratio <= 1.3)))
    over = ours.upper_limit[0] / MOCK["eor"]["bandpower"]
    met = bool(ours.quotable[0] and over <= 4)
    yield Row("Limit at 300–500 ns over the truth", f"{over:.2f}", "4, and quotable", met)


def measure() -> Iterator[Row]:
    coupled, clean = mock(), mock({"coupling": {"amplitude": 0}})
    for name in CASES:
        yield from compared(name, coupled, clean)
