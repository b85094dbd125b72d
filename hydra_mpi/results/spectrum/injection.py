"""What `inject` recovered, as a spectrum stores it and as the user reads it."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hydra_mpi.notices import Notice
from hydra_mpi.numerics import Index, Real
from hydra_mpi.results.spectrum.spectrum import INJECTION, Spectrum
from hydra_mpi.results.spectrum.text import Table, place, plus_minus, states, table_lines

UNSEEN = (
    "A share of 1 means that this analysis loses nothing of a sky with the assumed beam. The test "
    "cannot see losses in earlier processing, such as calibration, flagging, filtering, "
    "in-painting or averaging, nor an error in the flux scale, the beam or the measured gains. It "
    "takes the losses that are corrected for as right."
)


class Injection(NamedTuple):
    #: (level,) the skies' band powers over the median thermal error, and how many skies each had.
    levels: Real
    skies: Index
    #: (level + 1, bin + 1) the last row is the mean over levels, and the last column over bins.
    #: NaN in the foregrounds.
    recovered: Real
    error: Real


def with_injection(
    spectrum: Spectrum, injection: Injection, findings: Iterable[Notice]
) -> Spectrum:
    arrays = {INJECTION + name: values for name, values in injection._asdict().items()}
    return replace(spectrum, _arrays={**spectrum._arrays, **arrays}, findings=tuple(findings))


def injection_of(spectrum: Spectrum) -> Injection | None:
    if spectrum.recovered is None:
        return None
    return Injection(*(spectrum._arrays[INJECTION + name] for name in Injection._fields))


def injection_table(spectrum: Spectrum) -> Table | None:
    """Return the shares at each level, or None if `inject` has not measured them."""
    if (found := injection_of(spectrum)) is None:
        return None
    clean, marks = np.flatnonzero(~spectrum.foreground_dominated), states(spectrum)
    ends = {at: (place(spectrum, at), marks[at]) for at in clean} | {-1: ("All bins", "")}
    rows = [
        [name, *map(plus_minus, found.recovered[:, at], found.error[:, at]), state]
        for at, (name, state) in ends.items()
    ]
    levels = [f"{level:g} × ({n} skies)" for level, n in zip(*found[:2], strict=True)]
    title = "Recovered over added power, for skies of so many times the thermal error"
    return Table(title, ["Bin", *levels, "All levels", ""], rows)


def injection_lines(spectrum: Spectrum) -> list[str]:
    table = injection_table(spectrum)
    return [] if table is None else [*table_lines(table), "", UNSEEN]
