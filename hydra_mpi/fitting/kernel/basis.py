"""From a kernel to the few functions of time that carry it: segments, ranks and phases."""

import math
from itertools import pairwise

import numpy as np
from scipy.ndimage import gaussian_filter1d

from hydra_mpi.data.baseline import Layout
from hydra_mpi.model.kernel import Kernel, centre_Hz, gaussian_spectrum
from hydra_mpi.model.time_basis import TimeBasis, TimeSegment
from hydra_mpi.numerics import Mask, Real

#: Times this many widths apart are correlated by 1%, so a segment can end there at no cost.
GAP_WIDTHS = 3.0
#: A mode is left out if it stays under this fraction of the noise at the highest band power.
NEGLIGIBLE = 0.01
#: With fewer modes than this, an upper limit under the uniform prior follows the prior's bound.
LEAST_RANK = 3
#: A mode weaker than this, relative to the first, is lost in the round-off of their sum.
ROUND_OFF = 1e-15
#: One fringe rate serves the whole band while the rates' standard deviation over the band is
#: under this fraction of the kernel's own in fringe rate. The kernel then widens by at most 3%.
SMALL_SPREAD = 0.25
#: A segment with sidelobes may have this rank, or more while rank × channels is under this size.
SIDELOBE_RANK, SIDELOBE_SIZE = 20, 1200


def expand(kernel: Kernel, layout: Layout, peak_snr: float, segment_widths: float) -> TimeBasis:
    """Return the basis of a kernel. `peak_snr` is the highest band power times the top weight."""
    basis = cut(kernel, layout, peak_snr, segment_widths)
    # Sidelobes fill a wide range of fringe rates. Shorter segments keep that affordable.
    most = max(SIDELOBE_RANK, SIDELOBE_SIZE // len(layout.freq_Hz))
    while kernel.sidelobes and basis.highest_rank > most:
        segment_widths *= 0.8
        basis = cut(kernel, layout, peak_snr, segment_widths)
    return basis


def cut(kernel: Kernel, layout: Layout, peak_snr: float, segment_widths: float) -> TimeBasis:
    """Return the basis in segments of up to this many widths, whatever their rank."""
    rates_Hz = np.array([kernel.fringe_rate_Hz])
    if stops_fringes(kernel, layout):
        rates_Hz = rates_Hz * layout.freq_Hz / centre_Hz(layout)
    segments = _segments(widened(kernel, layout), layout.time_s, peak_snr, segment_widths)
    from_middle_s = np.concatenate([_centred(layout.time_s[one.times]) for one in segments])
    return TimeBasis(segments, np.exp(2j * np.pi * np.outer(from_middle_s, rates_Hz)))


def _segments(
    kernel: Kernel, time_s: Real, peak_snr: float, longest: float
) -> tuple[TimeSegment, ...]:
    segments = []
    for times in split(time_s / kernel.width_s, longest):
        values, vectors = eigenmodes(kernel, time_s[times])
        rank = choose_rank(values, peak_snr)
        segments.append(TimeSegment(times, vectors[:, :rank] * np.sqrt(values[:rank])))
    return tuple(segments)


def _centred(time_s: Real) -> Real:
    return time_s - (time_s[0] + time_s[-1]) / 2


def _spread_rad_s(kernel: Kernel, layout: Layout) -> float:
    """Return the standard deviation of the fringe rate over the band."""
    return 2 * np.pi * abs(kernel.fringe_rate_Hz) * float(layout.freq_Hz.std()) / centre_Hz(layout)


def stops_fringes(kernel: Kernel, layout: Layout) -> bool:
    """Whether each channel needs its own fringe rate."""
    return _spread_rad_s(kernel, layout) * kernel.width_s > SMALL_SPREAD


def widened(kernel: Kernel, layout: Layout) -> Kernel:
    """Return the kernel to use: wider in fringe rate, where one rate stands for the band's."""
    spread = _spread_rad_s(kernel, layout)
    if stops_fringes(kernel, layout) or spread * kernel.width_s < 1e-6:
        return kernel
    sidelobes = kernel.sidelobes
    if sidelobes:
        step = sidelobes.rates_rad_s[1] - sidelobes.rates_rad_s[0]
        sidelobes = sidelobes._replace(weights=gaussian_filter1d(sidelobes.weights, spread / step))
    return Kernel(1 / math.hypot(1 / kernel.width_s, spread), kernel.fringe_rate_Hz, sidelobes)


def split(time: Real, longest: float) -> list[slice]:
    """Cut ascending times, in widths, at long gaps and then into equal spans."""
    after_gaps = np.flatnonzero(np.diff(time) > GAP_WIDTHS) + 1
    cuts = {0, len(time), *after_gaps.tolist()}
    for start, stop in pairwise(sorted(cuts)):
        first, last = time[start], time[stop - 1]
        pieces = int(np.ceil((last - first) / longest))
        cuts.update(np.searchsorted(time, np.linspace(first, last, pieces + 1)[1:-1]).tolist())
    return [slice(start, stop) for start, stop in pairwise(sorted(cuts))]


def eigenmodes(kernel: Kernel, time_s: Real) -> tuple[Real, Real]:
    """Return the leading eigenvalues, descending, and eigenvectors of the kernel's envelope.

    They come from the SVD of a factor. That costs time linear in the times, and keeps the small
    eigenvalues, which a direct decomposition would lose.
    """
    spectrum = kernel.sidelobes or gaussian_spectrum(kernel.width_s, time_s[-1] - time_s[0])
    vectors, roots, _ = np.linalg.svd(spectrum.factor(_centred(time_s)), full_matrices=False)
    return roots**2, vectors


def choose_rank(values: Real, peak_snr: float) -> int:
    """Return how many eigenvalues matter. `peak_snr` may be infinite."""
    floor = max(NEGLIGIBLE / peak_snr, ROUND_OFF * values[0])
    return max(int(np.sum(values >= floor)), min(LEAST_RANK, len(values)))


def independent_samples(kernel: Kernel, time_s: Real, observed: Mask) -> float:
    """Return `(Σμ)²/Σμ²` for the kernel's eigenvalues `μ` over the observed times."""
    time = time_s[observed] / kernel.width_s
    squares = sum(np.exp(-((time - one) ** 2)).sum() for one in time)
    return float(len(time) ** 2 / squares)
