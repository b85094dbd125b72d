"""What one member shows of its antennas' reflections."""

import numpy as np

from hydra_mpi.array.reduce.prepare import Prepared
from hydra_mpi.data.baseline import Baseline
from hydra_mpi.numerics import Complex, Real, power


def ripple_of(member: Prepared, sign: int) -> tuple[Complex, Real]:
    """Return the (channel,) visibilities over their smooth part, less 1, and their weights."""
    vis = member.preparation.baseline.vis[member.preparation.informative]
    weighted = member.projection.roots**2 * member.smooth.conj()
    weights = np.sum(member.projection.roots**2 * power(member.smooth), axis=0)
    values = np.sum(weighted * (vis - member.smooth), axis=0) / weights.clip(1e-300)
    return (values.conj() if sign < 0 else values), weights


def log_autos(baseline: Baseline) -> dict[int, Real]:
    """Return each antenna's (channel,) autocorrelation as a logarithm, with NaN where flagged.

    A Stokes parameter has the mean of its feeds'. Medians in time shed passing interference.
    """
    seen, found = baseline.weights > 0, {}
    for antenna in set(baseline.key[:2]) & set(baseline.auto_antennas):
        own = np.equal(baseline.auto_antennas, antenna)
        logarithm = np.log(np.array(baseline.autos)[own][:, seen.any(axis=1)]).mean(axis=0)
        spectrum = np.median(logarithm - logarithm.mean(axis=1, keepdims=True), axis=0)
        found[antenna] = np.where(seen.any(axis=0), spectrum, np.nan)
    # One autocorrelation that stands for every antenna's shows no antenna's own reflection.
    if len({each.tobytes() for each in found.values()}) < len(found):
        return {}
    return dict(sorted(found.items()))
