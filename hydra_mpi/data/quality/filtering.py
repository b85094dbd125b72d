"""Filters and running means, in time or in frequency: they leave noise that is not white.

Along one axis the data are split into modes, from slow to fast. White noise has the same power in
each. The sky is confined to the slowest, and what else an instrument adds is narrow along the
other axis, so a trend in the power that is white along the other axis can only be a filter's.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc, gammainc

from hydra_mpi.data.quality.smooth import STRETCH, Field, band_limited, high_pass, round_weights
from hydra_mpi.numerics import Complex, Real, power

#: The noise is correlated if its slow modes have this many times the power of its fast ones.
TREND = 2.0
#: Under this share of the power of the sky's modes, a trend may be the sky's own tail.
TAIL = 1e-4
#: A pass band reaches beyond the sky if the power there is within this factor of its own.
WIDE = 20.0
#: Modes with under this share of the noise have been filtered out.
NOTCH = 0.3
#: How often white noise may give such a trend or notch.
CHANCE = 1e-7


class FilterAxis(NamedTuple):
    #: (sample,) in units of the usual step.
    positions: Real
    #: The sky varies by at most this many cycles in a step.
    cycles: float


class AxisPowers(NamedTuple):
    """Powers along one axis, over the noise variance that the weights stand for."""

    #: In the modes that a filter would pass, without the brightest, which are the sky's.
    passed: float
    #: In the very first modes beyond the sky's, in the slow quarter of those, and in the fast half.
    edge: float
    slow: float
    fast: float
    #: Whether `slow` is above `fast` by more than chance, and is white along the other axis.
    trend: bool

    @property
    def is_correlated(self) -> bool:
        return self.trend and self.slow > TAIL * self.passed

    @property
    def is_wider_than_sky(self) -> bool:
        return self.passed < WIDE * self.edge


def noise_spectrum(data: Field, along: FilterAxis, across: FilterAxis) -> AxisPowers | None:
    """Measure along the rows of (across, along) data. None if the sky leaves too few modes."""
    rows, samples = _fullest(data.T), _fullest(data)
    return _spectrum(
        data.T.part(rows).T.part(samples),
        FilterAxis(along.positions[samples], along.cycles),
        FilterAxis(across.positions[rows], across.cycles),
    )


def _fullest(data: Field) -> slice:
    """Return the stretch of the rows with the most samples. A filter acts on all alike."""
    counts = np.convolve((data.weights > 0).sum(axis=0), np.ones(STRETCH), "valid")
    first = int(counts.argmax()) if data.weights.shape[1] > STRETCH else 0
    return slice(first, first + STRETCH)


def _spectrum(data: Field, along: FilterAxis, across: FilterAxis) -> AxisPowers | None:
    basis, inner = _ordered_modes(along)
    spare = len(basis) - inner
    present = (data.weights > 0).sum(axis=1)
    used = present >= len(basis) - spare // 3
    if spare < 6 or used.sum() < 8:
        return None
    data, beyond = data.without(~used[:, None]), slice(inner, present[used].min())
    residual = high_pass(data.T, *across).T
    kept = (residual.weights > 0).sum(axis=1) >= beyond.stop
    if kept.sum() < 6:
        return None
    # Where flags differ from row to row, taking the sky out first scatters the pass band, and
    # taking it out last scatters reflections. Whichever leaves less is nearer the truth.
    first = _across(_amplitudes(residual, basis)[:, beyond].T * kept, across)
    modes = _amplitudes(data, basis)[:, beyond].T
    last = high_pass(Field(modes, np.ones(modes.shape) * used), *across)
    powers = min(first, _across(last.whitened, across), key=lambda each: each.mean())

    split = max(2, len(powers) // 4)
    slow, fast = powers[:split].mean(axis=0), powers[len(powers) // 2 :].mean(axis=0)
    freedom = len(slow) / 2 * used.mean()  # The taper halves it.
    ratio = float(np.median(slow) / max(np.median(fast), 1e-300))
    chance = fdtrc(freedom * split, freedom * len(powers) / 2, ratio)
    trend = ratio > TREND and chance < CHANCE and np.median(slow) > 0.4 * slow.mean()
    edge = float(powers[:3].mean(axis=1).max())
    return AxisPowers(_passed(residual, along, edge), edge, slow.mean(), fast.mean(), trend)


def _ordered_modes(axis: FilterAxis) -> tuple[Real, int]:
    """Return an orthonormal (sample, mode) basis from slow to fast, and how many are the sky's."""
    sky = band_limited(*axis)
    rest = np.linalg.qr(sky, mode="complete").Q[:, sky.shape[1] :]
    smoothing = np.exp(-(np.subtract.outer(axis.positions, axis.positions) ** 2) / 4.5)
    order = np.linalg.eigh(rest.T @ smoothing @ rest)[1][:, ::-1]
    return np.column_stack([sky, rest @ order]), sky.shape[1]


def _amplitudes(data: Field, basis: Real) -> Complex:
    """Return (row, mode) amplitudes of a basis, made orthonormal under each row's weights."""
    patterns, of_row, scale = round_weights(data.weights)
    roots = np.sqrt(patterns)[:, :, None]
    vectors = roots * np.linalg.qr(roots * basis).Q
    values = np.ascontiguousarray(data.values * np.sqrt(scale))[..., None].view(float)
    return np.asarray((vectors.mT[of_row] @ values).view(complex)[..., 0])


def _across(residual: Complex, axis: FilterAxis) -> Real:
    """Return the (row, bin) power spectra of whitened rows, outside the sky's bins."""
    taper = np.hanning(len(axis.positions) + 2)[1:-1]
    outside = np.abs(np.fft.fftfreq(len(taper))) > min(axis.cycles + 2 / len(taper), 0.3)
    powers = power(np.fft.fft(residual * taper)) / ((residual != 0) @ taper**2).clip(1e-9)[:, None]
    # Whitening made up for the modes that the residual lacks, which are not among these.
    return np.asarray(powers[:, outside] * powers.mean() / max(powers[:, outside].mean(), 1e-300))


def _passed(residual: Field, along: FilterAxis, edge: float) -> float:
    """Return the plateau in the powers of the slowest modes, about the strongest rate.

    A bright sky can have a plateau above that of the noise, and what flags scatter has one below.
    So the one that joins on to `edge` is preferred.
    """
    whitened = residual.whitened
    rate = np.angle(np.vdot(whitened[:, :-1], whitened[:, 1:]))
    offsets = along.positions - along.positions.mean()
    centred = Field(residual.values * np.exp(-1j * rate * offsets), residual.weights)
    basis = np.polynomial.legendre.legvander(offsets / np.abs(offsets).max(), len(offsets) // 4 + 2)
    used = (residual.weights > 0).mean(axis=1) > 0.5
    if not used.any():
        return 0.0
    powers = power(_amplitudes(centred, basis)[used]).mean(axis=0)
    triples = np.lib.stride_tricks.sliding_window_view(powers, 3)
    level = triples[(triples.max(axis=1) < 2.5 * triples.min(axis=1))].mean(axis=1)
    joined = (level > max(edge / 2, TAIL * powers.max())) & (level < WIDE * edge)
    level = level[joined if joined.any() else level > 0.01 * powers.max()]
    if not len(level):
        return float(powers[:2].mean())
    # Its first modes still hold some of the sky, and its last are on the filter's slope.
    return float(np.median(level[level > level[0] / 2.5]))


def notch_edge(data: Field, residual: Field) -> float:
    """Return the cycles in a step, either side of zero, within which the rows have no noise.

    `residual` is `data` without the sky along the other axis.
    """
    for tapered in True, False:  # The taper shows a wide notch, but fills in one of a single mode.
        powers, rows = _periodogram(residual, tapered)
        share = np.minimum(powers, _periodogram(data, tapered)[0]) / np.median(powers)
        if share[0] < NOTCH and gammainc(rows / 2, rows / 2 * share[0]) < CHANCE:
            return float(max(np.argmax(side > 0.7) for side in _sides(share)) + 1) / len(share)
    return 0.0


def pass_edge(residual: Field, passed: float) -> float:
    """Return the cycles in a step at which the power first falls well under the pass band's."""
    powers, _ = _periodogram(residual, tapered=True)
    count = len(powers)
    folded = np.mean(_sides(powers), axis=0)[: count // 2]
    return float(np.argmax(np.append(folded, 0) < 0.6 * passed)) / count


def _sides(powers: Real) -> tuple[Real, Real]:
    return powers[1:], powers[:0:-1]


def _periodogram(residual: Field, tapered: bool) -> tuple[Real, int]:
    """Return the mean power spectrum of the rows that are mostly unflagged, and their number."""
    rows = residual.whitened[(residual.weights > 0).mean(axis=1) > 0.5]
    count = rows.shape[1]
    if not rows.any():
        return np.ones(count), 0
    taper = np.hanning(count + 2)[1:-1] if tapered else np.ones(count)
    return power(np.fft.fft(rows * taper)).sum(axis=0) / ((rows != 0) @ taper**2).sum(), len(rows)
