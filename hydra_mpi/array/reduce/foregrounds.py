"""The foreground modes of the array's spectrum: as many as the foregrounds' brightness needs."""

from collections.abc import Sequence

import numpy as np
from scipy.constants import speed_of_light

from hydra_mpi.array.reduce.group import Group
from hydra_mpi.config import Config
from hydra_mpi.config.sky import ForegroundSettings
from hydra_mpi.data.baseline import Baseline, Layout
from hydra_mpi.errors import UnusableBaseline
from hydra_mpi.fitting.foregrounds import LEAST_CONCENTRATION, build_foregrounds
from hydra_mpi.model.systematics.basis import slepians
from hydra_mpi.numerics import Complex, Real, power

#: Modes with this share of their power inside a window are always fitted, however faint the
#: foregrounds. A bin that shows less of itself than this is not estimated.
ALWAYS = 1e-3
#: A member that is reduced by itself allows for an array this many times as deep.
USUAL_DEPTH = 100.0
#: The modes leave this share of the channels, however bright the foregrounds.
LEAST_LEFT = 0.25


def is_measured(settings: ForegroundSettings) -> bool:
    """Whether the number of modes is left to the data."""
    return settings.basis == "dpss" and settings.modes is None


def foreground_power(baseline: Baseline, settings: ForegroundSettings) -> float:
    """Return the power within the horizon and the buffer, over one sample's noise, in all times."""
    shares, modes = _window(baseline.freq_Hz, baseline.uvw_m, settings.buffer_ns)
    whitened = np.sqrt(baseline.weights) * baseline.vis
    return float(power(whitened @ modes[shares > ALWAYS].T).sum())


def count_modes(
    groups: Sequence[Group], powers: Sequence[float], settings: ForegroundSettings
) -> list[int]:
    """Return how many modes each group needs, given the sum of its members' `foreground_power`.

    Foregrounds that fill the window evenly leave `P Σ λ_k / Σ λ` in the modes that are not fitted.
    The counts are the least for which that, over the whole array, is under the scatter of the noise
    in one delay. The leak lies mostly in the lowest bins, and it can only raise them.
    """
    skies = np.array([_independent_skies(group) for group in groups])
    ranges = np.asarray(powers) / skies * np.sqrt(skies[np.asarray(powers) > 0].sum())
    return [_count(*each, settings) for each in zip(groups, ranges.tolist(), strict=True)]


def member_basis(baseline: Baseline, group: Group, config: Config, count: int | None) -> Complex:
    """Return (channel, mode) `G`. `count` is the group's, from `count_modes`, if that is known."""
    settings = config.foregrounds
    if is_measured(settings):
        if count is None:
            (count,) = count_modes(
                [group], [USUAL_DEPTH * foreground_power(baseline, settings)], settings
            )
        if count < len(baseline.freq_Hz):  # Otherwise the default's refusal names the remedy.
            settings = settings.model_copy(update={"modes": count})
    flat = settings.model_copy(update={"prior_std": None, "prior_covariance": None})
    basis = build_foregrounds(baseline, flat).basis
    cut_ns = config.spectrum.wedge_buffer_ns
    return basis if cut_ns is None else _with_wedge(basis, baseline, cut_ns)


def smooth_modes(group: Group, settings: ForegroundSettings) -> Complex:
    """Return (channel, mode) about what the foregrounds of a group's members take from a ripple."""
    shares, modes = _window(group.freq_Hz, group.vector_m, settings.buffer_ns)
    return modes[shares > LEAST_CONCENTRATION].T.astype(complex)


def _with_wedge(basis: Complex, layout: Layout, buffer_ns: float) -> Complex:
    """Add the modes that leave the delays within the horizon and a buffer under `ALWAYS`."""
    shares, modes = _window(layout.freq_Hz, layout.uvw_m, buffer_ns)
    span, wedge = np.linalg.qr(basis).Q, modes.T * np.sqrt(shares)
    if not span.imag.any():
        span = span.real
    more, roots, _ = np.linalg.svd(wedge - span @ (span.conj().T @ wedge), full_matrices=False)
    widened = np.hstack([span, more[:, roots**2 > ALWAYS]])
    if widened.shape[1] >= len(widened):
        raise UnusableBaseline("its wedge fills all delays; lower spectrum.wedge_buffer_ns")
    return widened.astype(complex)


def _count(group: Group, dynamic_range: float, settings: ForegroundSettings) -> int:
    shares = _window(group.freq_Hz, group.vector_m, settings.buffer_ns)[0]
    left = np.cumsum(shares[::-1])[::-1] / shares.sum()
    needed = int(np.count_nonzero(dynamic_range * left > 1))
    most = int((1 - LEAST_LEFT) * len(group.freq_Hz))
    return max(min(needed, most), int(np.count_nonzero(shares > ALWAYS)))


def _independent_skies(group: Group) -> float:
    span_s = group.cell_s * sum(segment.cells for segment in group.segments)
    return max(1.0, span_s / (np.pi**0.5 * group.kernel.width_s))


def _window(freq_Hz: Real, vector_m: Real | None, buffer_ns: float) -> tuple[Real, Real]:
    """Return the eigenvalues, over the first, and the (mode, channel) DPSS of a range of delays."""
    channels = len(freq_Hz)
    length_m = 0.0 if vector_m is None else float(np.linalg.norm(vector_m))
    bins = (length_m / speed_of_light + 1e-9 * buffer_ns) * np.ptp(freq_Hz) / (channels - 1)
    centred = (np.arange(channels) - (channels - 1) / 2) / channels
    return slepians(centred.tobytes(), float(channels * min(2 * bins, 1.0)))
