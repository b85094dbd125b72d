"""From a kernel to the few functions of time that carry it: segments, ranks and phases."""

from itertools import pairwise

import numpy as np

from hydra_mpi.arrays import Mask, Real
from hydra_mpi.data.baseline import Layout
from hydra_mpi.model.kernel_shape import Kernel, centre_Hz
from hydra_mpi.model.time_basis import Segment, TimeBasis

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


def expand(kernel: Kernel, layout: Layout, peak_snr: float, segment_widths: float) -> TimeBasis:
    """Return the basis of a kernel. `peak_snr` is the highest band power times the top weight."""
    width_s = envelope_width_s(kernel, layout)
    rates_Hz = np.array([kernel.fringe_rate_Hz])
    if stops_fringes(kernel, layout):
        rates_Hz = rates_Hz * layout.freq_Hz / centre_Hz(layout)
    segments = []
    from_middle_s = np.empty(len(layout.time_s))
    for times in split(layout.time_s / width_s, segment_widths):
        time_s = layout.time_s[times]
        from_middle_s[times] = time_s - (time_s[0] + time_s[-1]) / 2
        values, vectors = eigenmodes(from_middle_s[times] / width_s)
        rank = choose_rank(values, peak_snr)
        segments.append(Segment(times, vectors[:, :rank] * np.sqrt(values[:rank])))
    return TimeBasis(tuple(segments), np.exp(2j * np.pi * np.outer(from_middle_s, rates_Hz)))


def _spread(kernel: Kernel, layout: Layout) -> float:
    rate_std_Hz = abs(kernel.fringe_rate_Hz) * np.std(layout.freq_Hz) / centre_Hz(layout)
    return float(2 * np.pi * rate_std_Hz * kernel.width_s)


def stops_fringes(kernel: Kernel, layout: Layout) -> bool:
    """Whether each channel needs its own fringe rate."""
    return _spread(kernel, layout) > SMALL_SPREAD


def envelope_width_s(kernel: Kernel, layout: Layout) -> float:
    """Return the width that is used: shorter where one fringe rate stands for the band's."""
    if stops_fringes(kernel, layout):
        return kernel.width_s
    return kernel.width_s / float(np.hypot(1, _spread(kernel, layout)))


def split(time: Real, longest: float) -> list[slice]:
    """Cut ascending times, in widths, at long gaps and then into equal spans."""
    after_gaps = np.flatnonzero(np.diff(time) > GAP_WIDTHS) + 1
    cuts = {0, len(time), *after_gaps.tolist()}
    for start, stop in pairwise(sorted(cuts)):
        first, last = time[start], time[stop - 1]
        pieces = int(np.ceil((last - first) / longest))
        cuts.update(np.searchsorted(time, np.linspace(first, last, pieces + 1)[1:-1]).tolist())
    return [slice(start, stop) for start, stop in pairwise(sorted(cuts))]


def eigenmodes(time: Real) -> tuple[Real, Real]:
    """Return the leading eigenvalues, descending, and eigenvectors of `exp(−(t − t′)²/2)`.

    The kernel is a sum of sinusoids, to round-off. The SVD of those costs time linear in the
    times, and keeps the small eigenvalues, which a direct decomposition would lose.
    """
    reach = 10.0  # The Gaussian and its transform are both under 1e-21 beyond this.
    step = 2 * np.pi / (time[-1] - time[0] + reach)
    rates = np.arange(step / 2, reach, step)
    amplitudes = np.sqrt(2 * step / np.sqrt(2 * np.pi)) * np.exp(-(rates**2) / 4)
    angles = np.outer(time, rates)
    factor = np.hstack([amplitudes * np.cos(angles), amplitudes * np.sin(angles)])
    vectors, roots, _ = np.linalg.svd(factor, full_matrices=False)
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
