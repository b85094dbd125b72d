"""The foreground basis and its prior, and what they leave of the data."""

from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.constants import speed_of_light

from hydra_mpi.config.sky import ForegroundSettings
from hydra_mpi.data.baseline import Baseline, Layout
from hydra_mpi.data.formats.npy import load_npy
from hydra_mpi.errors import InputError, UnusableBaseline
from hydra_mpi.likelihood.projection import Projection
from hydra_mpi.model.model import Foregrounds
from hydra_mpi.numerics import Arrays, Complex, Index, Mask, Real, power, to_delay

#: DPSS vectors with less of their power inside the delay window are left out.
LEAST_CONCENTRATION = 1e-9
#: A delay with more of its power in the foregrounds' span is prior-dominated.
DOMINATED_SHARE = 0.25
#: Modes are taken to be dependent where their condition number is above this.
WORST_CONDITION = 1e13
#: A projection holds the whole basis for each time, so this bounds its memory.
TIMES_AT_ONCE = 32


def build_foregrounds(
    layout: Layout, settings: ForegroundSettings, matrices: Arrays | None = None
) -> Foregrounds:
    matrices = matrices or {}
    channels = len(layout.freq_Hz)
    if settings.modes is not None and settings.modes >= channels:
        raise InputError(
            f"foregrounds.modes: {settings.modes} modes leave nothing of {channels} channels. "
            "Use fewer modes or a wider band."
        )
    basis: NDArray[Any]
    if settings.basis == "dpss":
        basis = _dpss(channels, _half_width(layout, settings), settings.modes)
    elif settings.basis == "legendre":
        count = settings.modes
        if count is None:
            count = _dpss(channels, _half_width(layout, settings), None).shape[1]
        basis = np.polynomial.legendre.legvander(np.linspace(-1, 1, channels), count)[:, :count]
    else:
        basis = _read_basis(layout, settings, matrices)
    precision = prior_precision(layout, settings, basis.shape[1], matrices)
    return Foregrounds(basis.astype(complex), precision)


def estimate_modes(layout: Layout, settings: ForegroundSettings) -> int:
    """Return about how many modes the basis has, without building it."""
    if settings.modes is not None:
        return settings.modes
    return min(round(2 * _half_width(layout, settings)) + 8, len(layout.freq_Hz))


def spare_channels(weights: Real, foregrounds: Foregrounds) -> Index:
    """Return how many unflagged channels each time has beyond those that a flat prior uses up."""
    used = foregrounds.basis.shape[1] if foregrounds.precision is None else 0
    return np.maximum(np.count_nonzero(weights, axis=1) - used, 0)


def informative_times(weights: Real, foregrounds: Foregrounds) -> Mask:
    """Return the times whose foreground has a posterior and whose data say more than that."""
    proper = foregrounds.precision is not None or foregrounds.basis.shape[1] == 0
    return proper | (spare_channels(weights, foregrounds) > 0)


def foreground_share(foregrounds: Foregrounds) -> Real:
    """Return the share of each delay's Fourier mode that lies in the foregrounds' span."""
    orthonormal = np.linalg.qr(foregrounds.basis).Q
    return power(to_delay(orthonormal.T)).sum(axis=0)


def residual_power(baseline: Baseline, foregrounds: Foregrounds) -> Real:
    """Return the (delay,) mean power of the data once the foreground modes are fitted out."""
    residual = np.zeros_like(baseline.vis)
    for start in range(0, len(residual), TIMES_AT_ONCE):
        times = slice(start, start + TIMES_AT_ONCE)
        projection = Projection.of(baseline.weights[times], foregrounds.basis)
        residual[times] = projection.clean(projection.roots * baseline.vis[times])
    # Left whitened, so that a very noisy sample does not pass for power.
    return power(to_delay(residual)).mean(axis=0) / baseline.weights.mean()


def _half_width(layout: Layout, settings: ForegroundSettings) -> float:
    """Return the horizon plus the buffer, in delay bins."""
    length_m = 0.0 if layout.uvw_m is None else float(np.linalg.norm(layout.uvw_m))
    delay_s = length_m / speed_of_light + 1e-9 * settings.buffer_ns
    return delay_s * layout.channel_spacing_Hz * len(layout.freq_Hz)


@lru_cache(maxsize=8)
def _dpss(channels: int, half_width: float, count: int | None) -> Real:
    from scipy.signal.windows import dpss

    if count == 0:
        return np.zeros((channels, 0))
    if half_width < channels / 2:
        most = count or min(round(2 * half_width) + 40, channels)
        vectors, concentration = dpss(channels, max(half_width, 1e-6), most, return_ratios=True)
        count = count or int(np.sum(concentration > LEAST_CONCENTRATION))
        if count < channels:
            return vectors[:count].T
    raise UnusableBaseline(
        f"the foreground modes fill all {channels} channels; widen data.freq_MHz, or lower "
        "foregrounds.buffer_ns or foregrounds.modes"
    )


def _matrix(layout: Layout, name: str, path: Path, matrices: Arrays) -> tuple[NDArray[Any], str]:
    """Return the array of a setting, and what to call it in a message."""
    key = f"foregrounds.{name}"
    if name in matrices:
        return matrices[name], key
    return load_npy(path, key, layout.key), f"{key}: {path}"


def _read_basis(layout: Layout, settings: ForegroundSettings, matrices: Arrays) -> Complex:
    basis, name = _matrix(layout, "basis", Path(settings.basis), matrices)
    channels = len(layout.freq_Hz)
    if basis.ndim != 2 or len(basis) != channels:
        raise InputError(
            f"{name} has shape {basis.shape}. It must be (channel, mode), "
            f"with the {channels} selected channels in ascending order."
        )
    if (settings.modes or 0) > basis.shape[1]:
        raise InputError(f"{name} holds {basis.shape[1]} modes. Lower foregrounds.modes.")
    basis = basis[:, : settings.modes].astype(complex)
    if basis.shape[1] >= channels:
        raise InputError(f"{name} has a mode for every channel. Set foregrounds.modes to fewer.")
    if not np.isfinite(basis).all():
        raise InputError(f"{name} holds NaN or infinity. Give finite modes.")
    norms = np.linalg.norm(basis, axis=0)
    if basis.size and not (norms.all() and np.linalg.cond(basis / norms) < WORST_CONDITION):
        raise InputError(f"{name} has modes that depend on the others. Leave those out.")
    return basis


def prior_precision(
    layout: Layout, settings: ForegroundSettings, count: int, matrices: Arrays
) -> Complex | None:
    if settings.prior_std is not None:
        if len(settings.prior_std) not in (1, count):
            raise InputError(
                f"foregrounds.prior_std has {len(settings.prior_std)} values. "
                f"Give one, or one for each of the {count} modes."
            )
        return np.eye(count, dtype=complex) / np.square(settings.prior_std)
    if settings.prior_covariance is None:
        return None
    covariance, name = _matrix(layout, "prior_covariance", settings.prior_covariance, matrices)
    covariance = covariance.astype(complex)
    if not (
        covariance.shape == (count, count)
        and np.isfinite(covariance).all()
        and np.linalg.norm(covariance - covariance.conj().T) <= 1e-6 * np.linalg.norm(covariance)
        and (np.linalg.eigvalsh(covariance) > 0).all()
    ):
        raise InputError(
            f"{name} must hold a Hermitian, positive definite "
            f"matrix of shape ({count}, {count}), one row for each foreground mode."
        )
    return np.linalg.inv(covariance)
