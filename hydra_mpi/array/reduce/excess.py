"""A member's sums, once a signal of its own is integrated out.

With that signal's covariance `Φ`, `K ← (I + K Φ)⁻¹ K` and `h ← (I + K Φ)⁻¹ h`. The mean of `h` is
still `K` times the sky, whatever `Φ` is, so no signal is lost.
"""

from dataclasses import replace

import numpy as np
from scipy import fft, linalg

from hydra_mpi.array.reduce.sums import Gaussian, SegmentSums
from hydra_mpi.numerics import Complex, Real

#: Spectra with less than this share of the brightest one's excess are lost in rounding.
ROUND_OFF = 1e-13


def excess_covariance(bandpowers: Real) -> Complex:
    """Return the (channel, channel) covariance of power spread evenly within each delay bin."""
    channels = len(bandpowers)
    return linalg.toeplitz(fft.ifft(bandpowers) * np.sinc(np.arange(channels) / channels))


def with_excess(sums: SegmentSums, bandpowers: Real) -> SegmentSums:
    """The excess has these (delay,) band powers, and changes in time as the sky does.

    Alternate times share the excess, but their null test needs halves that are independent. So
    each is scaled by a square root `G` of the change (Andrews 1968), with `G K G†` the new `K`.
    """
    values, vectors = np.linalg.eigh(excess_covariance(bandpowers))
    kept = values > ROUND_OFF * values[-1]
    root, whole = vectors[:, kept] * np.sqrt(values[kept]), sums.whole

    # With `Φ = R R†` and `C C† = I + R†KR`, `G = I − K R C⁻† (C + I)⁻¹ R†`.
    coupling = _over_channels(root.conj().T, whole.precision)
    inner = _over_channels(root.conj().T, coupling.conj().T)
    identity = np.eye(len(inner))
    factor = linalg.cholesky(identity + inner, lower=True)
    shared = linalg.solve_triangular(factor, coupling, lower=True)
    gain = linalg.solve_triangular(factor + identity, shared, trans="C", lower=True)
    scale = np.eye(len(whole.precision)) - _over_channels(root, gain).conj().T

    own = linalg.solve_triangular(
        factor, _over_channels(root.conj().T, whole.information), lower=True
    )
    total = Gaussian(
        whole.precision - shared.conj().T @ shared, whole.information - shared.conj().T @ own
    )
    own = _over_channels(
        root, linalg.solve_triangular(factor + identity, own, trans="C", lower=True)
    )
    even = Gaussian(
        scale @ sums.even.precision @ scale.conj().T,
        scale @ (sums.even.information - sums.even.precision @ own),
    )
    odd = Gaussian(total.precision - even.precision, total.information - even.information)
    passed = linalg.solve_triangular(factor, shared, trans="C", lower=True)
    return replace(sums, even=even, odd=odd, excess=passed.conj().T @ passed)


def _over_channels(matrix: Complex, values: Complex) -> Complex:
    """Apply `I ⊗ matrix` to the first axis, which runs over modes and then channels."""
    rows = values.reshape(len(values) // matrix.shape[1], matrix.shape[1], -1)
    return (matrix @ rows).reshape(-1, *values.shape[1:])
