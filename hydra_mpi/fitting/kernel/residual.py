"""The EoR and noise that a quick fit leaves, at the delays where nothing else is."""

from dataclasses import dataclass, replace

import numpy as np

from hydra_mpi.data.baseline import Baseline
from hydra_mpi.likelihood.gain_fit import fit_gain
from hydra_mpi.model.kernel import centre_Hz
from hydra_mpi.model.model import Foregrounds, Systematics
from hydra_mpi.numerics import Complex, Mask, Real, power, to_channel, to_delay

#: A delay is left out if the fit takes this much more of a sample from it than from any other.
TAKEN = 0.1
#: A delay is left out if it is this many times brighter than the median: EoR and noise seldom
#: are, and foregrounds that the model lacks would bring their own drift.
OUTLIER = 10.0
#: From this ratio to the noise, the finer shape of the kernel starts to matter.
BRIGHT = 3.0
#: Of leaving out outliers.
MAX_ROUNDS = 3


@dataclass(frozen=True)
class Residual:
    time_s: Real
    #: (channel,) frequency over that at the band's centre.
    stretch: Real
    #: (time, channel), 0 where flagged, and scaled so that every time holds the same signal.
    values: Complex
    #: (time,) inverse of the variance that noise and flags give to a delay.
    weights: Real
    #: (delay,) those that can be used.
    clean: Mask
    #: Whether they hold far more than noise.
    bright: bool
    #: (delay,) mean power, with that of the outliers.
    level: Real


def clean_residual(
    baseline: Baseline, foregrounds: Foregrounds, systematics: Systematics
) -> Residual | None:
    """Return None if fewer than two times, or no delays, are left."""
    basis, residual = foregrounds.basis, None
    for _ in range(MAX_ROUNDS):
        if not (found := _residual(baseline, basis, systematics)):
            break
        latest, outliers = found
        residual = replace(latest, level=residual.level) if residual else latest
        if not outliers.any():
            break
        # Flags and the fit spread a bright delay over the rest, so it is fitted out as well.
        basis = np.hstack([basis, to_channel(np.eye(len(outliers))[outliers]).T])
    return residual


def _residual(
    baseline: Baseline, basis: Complex, systematics: Systematics
) -> tuple[Residual, Mask] | None:
    """Return what `basis` and the systematics leave, and the delays that stand out in it."""
    used = np.count_nonzero(baseline.weights, axis=1) > basis.shape[1]
    if used.sum() < 2:
        return None
    weights = baseline.weights[used]
    values, taken = _fit(baseline.vis[used], weights, basis, systematics, used)

    # Weights that change in time would scatter the EoR, so only the worst samples are turned down.
    taper = np.minimum(1, 4 * baseline.noise_variance * weights)
    kept = taper.mean(axis=1)
    noise = np.mean(taper**2 / np.where(weights > 0, weights, 1), axis=1)
    values = values * taper / kept[:, None]
    time_weights = kept**2 / (noise + np.mean(power(values)) * taper.var(axis=1))

    level = np.average(power(to_delay(values)), axis=0, weights=time_weights)
    clean = taken < min(taken.min() + TAKEN, 1 - TAKEN)
    if not level[clean].any():
        return None
    outliers = (level > OUTLIER * np.median(level[clean])) & (taken < 1 - TAKEN)
    clean &= ~outliers
    stretch = baseline.freq_Hz / centre_Hz(baseline)
    bright = bool(level[clean].mean() > BRIGHT * np.average(noise / kept**2, weights=time_weights))
    residual = Residual(baseline.time_s[used], stretch, values, time_weights, clean, bright, level)
    return residual, outliers


def _fit(
    vis: Complex, weights: Real, basis: Complex, systematics: Systematics, used: Mask
) -> tuple[Complex, Real]:
    """Fit `y ∘ G a`. Return what is left, and the share taken from each delay."""
    fit = fit_gain(vis, weights, basis, systematics.modes[:, used], systematics.prior_std)
    taken = power(to_delay(np.linalg.qr(basis)[0].T)).sum(axis=0)
    for response in fit.responses if fit.chisq else ():
        spectrum = power(to_delay(response)).sum(axis=0)
        taken += spectrum / max(spectrum.sum(), 1e-300)
    return fit.residual / np.where(weights > 0, np.sqrt(weights) * fit.gain, 1), taken
