"""Average nights at the same LSTs, as hera_cal's `SingleBaselineStacker` does."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hydra_mpi.numerics import Complex, Mask, Real, power
from hydra_mpi.simulate.faults import StackSettings

#: In-painting uses the modes whose eigenvalue is over this share of the largest, as HERA's does.
EIGENVALUE_CUT = 1e-12


@dataclass(frozen=True)
class Night:
    """One night, or an average of nights."""

    #: (baseline, time, channel), as are the next three. It holds the noise, under the flags too.
    vis: Complex
    noise: Complex
    flags: Mask
    #: How many nights count in `nsamples`.
    counts: Real
    #: The factor on the sky, which broadcasts to the same shape. So does the next.
    gain: Complex
    #: `⟨|noise|²⟩`.
    variance: Real
    #: (antenna, time, channel).
    autos: Real


def stack(settings: StackSettings, nights: Iterable[Night], freq_Hz: Real) -> Night:
    """Average the nights. In-painted samples have full weight, and are not flagged."""
    if settings == StackSettings():
        return next(iter(nights))
    sums: dict[str, Any] = {}
    for night in nights:
        vis, used = night.vis, ~night.flags
        if settings.inpaint_ns:
            vis = inpaint(night, freq_Hz, settings.inpaint_ns)
            # An integration that is wholly flagged has nothing to in-paint from.
            used = np.broadcast_to(used.any(axis=-1, keepdims=True), used.shape)
        terms: dict[str, Any] = {
            "weight": used,
            "counts": used if settings.count_inpainted else ~night.flags,
            "vis": used * vis,
            "noise": ~night.flags * night.noise,
            "gain": night.gain,
            "variance": ~night.flags * night.variance,
            "autos": night.autos,
        }
        sums = {name: sums.get(name, 0.0) + term for name, term in terms.items()}
    weight = np.maximum(sums["weight"], 1)
    return Night(
        vis=sums["vis"] / weight,
        noise=sums["noise"] / weight,
        flags=sums["weight"] == 0,
        counts=sums["counts"],
        gain=sums["gain"] / settings.nights,
        variance=sums["variance"] / weight**2,
        autos=sums["autos"] / settings.nights,
    )


def inpaint(night: Night, freq_Hz: Real, delay_ns: float) -> Complex:
    """Return the visibilities, with each flagged sample taken from a fit to its own spectrum.

    The fit is of the DPSS modes within `±delay_ns`. HERA fits a far wider band than it analyses. A
    plain fit to a narrow band would blow up at the edges, so this one is a Wiener filter, whose
    prior spreads the baseline's power evenly over those delays.
    """
    eigenvalues, modes = np.linalg.eigh(np.sinc(2e-9 * delay_ns * (freq_Hz[:, None] - freq_Hz)))
    kept = eigenvalues > EIGENVALUE_CUT * eigenvalues[-1]
    eigenvalues, modes = eigenvalues[kept], modes[:, kept]
    painted = night.vis.copy()
    for vis, flags, variance in zip(painted, night.flags, night.variance, strict=True):
        rows = flags.any(axis=1) & ~flags.all(axis=1)
        if not rows.any():
            continue
        good = ~flags[rows]
        ridge = variance.mean() / (power(vis[~flags]).mean() * eigenvalues)
        normal = (modes.T * good[:, None]) @ modes + np.diag(ridge)
        fit = np.linalg.solve(normal, ((good * vis[rows]) @ modes)[..., None])[..., 0] @ modes.T
        vis[rows] = np.where(good, vis[rows], fit)
    return painted
