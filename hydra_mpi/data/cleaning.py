"""Decide which samples count, so that nothing downstream meets a flag, a NaN or junk."""

from collections import Counter

import numpy as np

from hydra_mpi.arrays import Complex, Mask, Real
from hydra_mpi.errors import UnusableBaseline

#: No visibility is this large, and its square would overflow in sums.
LARGEST = 1e100

_NOT_FINITE = "were NaN or infinite"
_ZERO = "were exactly zero"
_NO_NSAMPLES = "had no positive nsamples"


def usable(vis: Complex, flags: Mask, nsamples: Real) -> tuple[Mask, Counter[str]]:
    """Return the samples that count, and how many unflagged ones fail for each cause."""
    good = ~flags
    faults: Counter[str] = Counter()
    with np.errstate(all="ignore"):
        tests = {
            _NO_NSAMPLES: (nsamples > 0) & np.isfinite(nsamples),
            _NOT_FINITE: np.abs(vis) < LARGEST,
            _ZERO: vis != 0,
        }
    for cause, passed in tests.items():
        faults[cause] = int((good & ~passed).sum())
        good &= passed
    return good, +faults


def report(good: Mask, faults: Counter[str]) -> list[str]:
    """Return a notice for each kind of fault, or refuse a baseline that has nothing left."""
    if good.any():
        return [
            f"{count:,} unflagged samples {cause}, and are now flagged."
            for cause, count in faults.items()
        ]
    if faults.keys() == {_NO_NSAMPLES}:
        raise UnusableBaseline(
            "nsamples is 0 for every unflagged sample. If the file never filled it in, set "
            "data.ignore_nsamples=true to take it as 1"
        )
    causes = "".join(f"; {count:,} because they {cause}" for cause, count in faults.items())
    raise UnusableBaseline(f"all samples are flagged{causes}")


def clean(vis: Complex, flags: Mask, nsamples: Real) -> tuple[Complex, Real, list[str]]:
    """Return visibilities and nsamples that are exactly 0 wherever a sample does not count."""
    good, faults = usable(vis, flags, nsamples)
    notices = report(good, faults)
    return np.where(good, vis, 0).astype(complex), np.where(good, nsamples, 0.0), notices
