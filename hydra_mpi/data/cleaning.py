"""Decide which samples count, so that nothing downstream meets a flag, a NaN or junk."""

from collections import Counter

import numpy as np

from hydra_mpi.config.inputs import DataSettings
from hydra_mpi.data.extras import Extras
from hydra_mpi.data.waterfall import Waterfall
from hydra_mpi.errors import UnusableBaseline
from hydra_mpi.notices import Notice, Severity
from hydra_mpi.numerics import Complex, Mask, Real

#: Values beyond these count as zero and as infinite: products of them would not be finite.
SMALLEST, LARGEST = 1e-50, 1e50

_NOT_FINITE = "were NaN or infinite"
_ZERO = "were exactly zero"
_NO_NSAMPLES = "had no positive nsamples"
_FLAGGED = "{count:,} unflagged samples {cause}, and are now flagged."


def usable(vis: Complex, flags: Mask, nsamples: Real) -> tuple[Mask, Counter[str]]:
    """Return the samples that count, and how many unflagged ones fail for each cause."""
    good = ~flags
    faults: Counter[str] = Counter()
    with np.errstate(all="ignore"):
        tests = {
            _NO_NSAMPLES: (nsamples > SMALLEST) & (nsamples < LARGEST),
            _NOT_FINITE: np.abs(vis) < LARGEST,
            _ZERO: np.abs(vis) > SMALLEST,
        }
    for cause, passed in tests.items():
        faults[cause] = int((good & ~passed).sum())
        good &= passed
    return good, +faults


def _report(good: Mask, faults: Counter[str]) -> list[Notice]:
    """Return a notice for each kind of fault, or refuse a baseline that has nothing left."""
    if good.any():
        return [
            Notice(f"samples that {cause}", Severity.NOTE, _FLAGGED)(count=count, cause=cause)
            for cause, count in faults.items()
        ]
    if faults.keys() == {_NO_NSAMPLES}:
        raise UnusableBaseline(
            "nsamples is 0 for every unflagged sample. If the file never filled it in, set "
            "data.ignore_nsamples=true to take it as 1"
        )
    causes = "".join(f"; {count:,} because they {cause}" for cause, count in faults.items())
    raise UnusableBaseline(f"all samples are flagged{causes}")


def clean(vis: Complex, flags: Mask, nsamples: Real) -> tuple[Complex, Real, list[Notice]]:
    """Return visibilities and nsamples that are exactly 0 wherever a sample does not count."""
    good, faults = usable(vis, flags, nsamples)
    notices = _report(good, faults)
    return np.where(good, vis, 0).astype(complex), np.where(good, nsamples, 0.0), notices


def combine(
    waterfalls: dict[int, Waterfall],
    terms: dict[int, complex],
    extras: Extras,
    settings: DataSettings,
    flagged: Mask,
) -> tuple[Complex, Real, list[Notice]]:
    """Clean a sum of polarisations: missing where either is, with their harmonic nsamples."""
    added = 0.0 if extras.added is None else extras.added
    good = ~flagged
    faults: Counter[str] = Counter()
    for waterfall in waterfalls.values():
        if settings.ignore_nsamples:
            waterfall.nsamples[np.isfinite(waterfall.exposure)] = 1
        flags = waterfall.flags if extras.flags is None else extras.flags
        with np.errstate(all="ignore"):  # Junk under flags.
            good, found = usable(waterfall.vis + added, flags | ~good, waterfall.nsamples)
        faults += found
    if settings.flag_whole_channels:
        good &= good.all(axis=0)
    notices = _report(good, faults)
    vis, inverse = np.where(good, added, 0j), np.zeros(good.shape)
    for pol, waterfall in waterfalls.items():
        vis += terms[pol] * np.where(good, waterfall.vis, 0)
        inverse += 1 / np.where(good, waterfall.nsamples, 1)
    return vis, np.where(good, len(waterfalls) / inverse, 0), notices
