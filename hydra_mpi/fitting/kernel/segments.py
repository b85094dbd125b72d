"""What cutting the times into independent segments does to the intervals, and undoing it."""

from itertools import pairwise

import numpy as np

from hydra_mpi.data.baseline import Layout
from hydra_mpi.fitting.kernel.basis import cut, widened
from hydra_mpi.model.kernel import Kernel, gaussian_spectrum
from hydra_mpi.model.time_basis import TimeBasis
from hydra_mpi.numerics import Real

#: Intervals may be too narrow by this factor, at which 95% ones hold 93%.
TOLERATED = 1.07
#: The lengths, in kernel widths, that are tried for joined segments.
JOINED_WIDTHS = (100.0, 40.0, 20.0, 12.0, 8.0, 6.0)
#: With uneven weights a joined segment is one matrix, of at most this rank × channels.
JOINED_SIZE = 1200


def overconfidence(kernel: Kernel, layout: Layout, basis: TimeBasis, snr: float) -> float:
    """Return a band power's true error over its stated one, at `snr` times the noise variance.

    The sky near a cut is counted on both sides of it. So the score of the likelihood scatters by
    more than its Fisher information, by the covariance of neighbouring segments' scores.
    """
    kernel, time_s = widened(kernel, layout), layout.time_s

    def scores(vectors: Real) -> Real:
        return vectors / (1 + snr * np.square(vectors).sum(axis=0))

    values = np.concatenate([np.square(one.vectors).sum(axis=0) for one in basis.segments])
    shared = 0.0
    for pair in pairwise(basis.segments):
        start_s, end_s = time_s[pair[0].times.start], time_s[pair[1].times.stop - 1]
        if time_s[pair[1].times.start] - time_s[pair[0].times.stop - 1] > 10 * kernel.width_s:
            continue
        spectrum = kernel.sidelobes or gaussian_spectrum(kernel.width_s, end_s - start_s)
        before, after = (spectrum.factor(time_s[s.times]).T @ scores(s.vectors) for s in pair)
        shared += 2 * np.square(snr * before.T @ after).sum()
    return float(np.sqrt(1 + shared / np.square(values / (1 + snr * values)).sum()))


def joined(
    kernel: Kernel, layout: Layout, basis: TimeBasis, peak_snr: float, even: bool
) -> TimeBasis:
    """Return the basis with the fewest segments that can be afforded.

    With `even` weights that is any. Fringe stopping is about each segment's middle, and would
    smear the delays of a longer one, so a basis that uses it is left as it is.
    """
    channels = len(layout.freq_Hz)
    if basis.phase.shape[1] > 1 or not (even or basis.highest_rank * channels < JOINED_SIZE):
        return basis
    for widths in JOINED_WIDTHS:
        longer = cut(kernel, layout, peak_snr, widths)
        if even or longer.highest_rank * channels <= JOINED_SIZE:
            return longer
    return basis
