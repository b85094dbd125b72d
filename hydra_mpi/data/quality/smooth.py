"""Take the sky out of a waterfall along one axis, so that what is left can be judged as noise."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hydra_mpi.numerics import Complex, Index, Mask, Real, power

#: An axis is fitted in stretches of at most this many samples.
STRETCH = 64
#: The share of a band-limited signal's power that its modes may leave out.
LEAKAGE = 1e-7
#: Along frequency, foregrounds are taken to lie within this many cycles for each channel.
FOREGROUND_CYCLES = 0.12


class Field(NamedTuple):
    """Values and their inverse variances, each (row, sample). Weights are 0 where flagged."""

    values: Complex
    weights: Real

    @property
    def T(self) -> "Field":
        return Field(self.values.T, self.weights.T)

    @property
    def whitened(self) -> Complex:
        return self.values * np.sqrt(self.weights)

    @property
    def chisq(self) -> Real:
        return power(self.values) * self.weights

    def without(self, samples: Mask) -> "Field":
        return Field(self.values * ~samples, self.weights * ~samples)

    def part(self, samples: Index | slice) -> "Field":
        return Field(self.values[:, samples], self.weights[:, samples])


class Rounded(NamedTuple):
    """Weights to within a factor of 2 or so, so that most rows can share their matrices."""

    #: (pattern, sample)
    patterns: Real
    #: (row,) its place in `patterns`, and (row, 1) the factor on that.
    of_row: Index
    scale: Real


def round_weights(weights: Real) -> Rounded:
    present = weights > 0
    typical = np.nan_to_num(median_of(np.where(present, weights, np.nan), 1), nan=1)[:, None]
    steps = np.rint(np.log2(np.where(present, weights / typical, 1)) / 2).clip(-15, 15)
    codes = np.ascontiguousarray(np.where(present, steps, -99), np.int8)
    rows = codes.view(f"V{codes.shape[1]}")[:, 0]
    _, first, of_row = np.unique(rows, return_index=True, return_inverse=True)
    patterns = present[first] * 4.0 ** steps[first]
    variances = (patterns[of_row] / np.where(present, weights, 1)).sum(axis=1, keepdims=True)
    scale = present.sum(axis=1, keepdims=True).clip(1) / np.where(variances > 0, variances, 1)
    return Rounded(patterns, of_row, scale)


def stretches(count: int, longest: int = STRETCH) -> list[slice]:
    edges = np.linspace(0, count, -(-count // longest) + 1).astype(int).tolist()
    return [*map(slice, edges, edges[1:])]


def band_limited(positions: Real, cycles: float) -> Real:
    """Return the (sample, mode) basis of signals with up to `cycles` in a unit of position."""
    return _band_limited(tuple(np.round(positions - positions[0], 3)), round(cycles, 4))


@lru_cache(64)
def _band_limited(positions: tuple[float, ...], cycles: float) -> Real:
    strengths, modes = np.linalg.eigh(np.sinc(2 * cycles * np.subtract.outer(positions, positions)))
    return modes[:, strengths > LEAKAGE * strengths[-1]][:, ::-1]


def high_pass(field: Field, positions: Real, cycles: float, fitted: Real | None = None) -> Field:
    """Return the residual of each row from its smooth fit, with the residual's own weights.

    `fitted` has the weights of the fit, if that is to leave out some of the samples.
    """
    fitted = field.weights if fitted is None else fitted
    residual, weights = np.zeros_like(field.values), np.zeros_like(field.weights)
    for part in stretches(len(positions)):
        basis = band_limited(positions[part], cycles)
        basis = basis[:, : max(1, int(0.7 * len(basis)))]
        rounded = round_weights(fitted[:, part])
        smooth, variance = _fit(basis, field.values[:, part], rounded)
        # A fit takes up part of the noise of its own samples, and adds its error to the others.
        leverage = variance * rounded.patterns[rounded.of_row]
        error = variance / rounded.scale * field.weights[:, part]
        left = np.where(fitted[:, part] > 0, 1 - leverage, 1 + error)
        weights[:, part] = np.where(left > 0.05, field.weights[:, part] / left.clip(0.05), 0)
        residual[:, part] = field.values[:, part] - smooth
    return Field(np.where(weights > 0, residual, 0), weights)


def _fit(basis: Real, values: Complex, rounded: Rounded) -> tuple[Complex, Real]:
    """Return the weighted fit of a basis to each row, and its variance times the row's scale."""
    patterns, of_row, _ = rounded
    modes = basis.shape[1]
    products = (basis[:, :, None] * basis[:, None, :]).reshape(len(basis), -1)
    inverse = np.linalg.inv((patterns @ products).reshape(-1, modes, modes) + 1e-12 * np.eye(modes))
    variance = (inverse.reshape(len(patterns), -1) @ products.T)[of_row]
    inverse, weights, smooth = inverse[of_row], patterns[of_row], np.zeros_like(values)
    for _ in range(2):  # Wide gaps make the inverse inexact, under a sky far above the noise.
        projected = (weights * (values - smooth)) @ basis
        smooth += (inverse @ projected[..., None].view(float)).view(complex)[..., 0] @ basis.T
    return smooth, variance


def differences(field: Field, order: int) -> Field:
    """Difference along the rows, `order` even. Each result stands at its middle sample."""
    values, weights = np.zeros_like(field.values), np.zeros_like(field.weights)
    count = field.values.shape[1] - order
    if count > 0:
        taps = np.polynomial.polynomial.polypow([1, -1], order)
        with np.errstate(divide="ignore"):
            variances = 1 / field.weights
        middle = slice(order // 2, order // 2 + count)
        values[:, middle] = sum(t * field.values[:, n : n + count] for n, t in enumerate(taps))
        weights[:, middle] = 1 / sum(t**2 * variances[:, n : n + count] for n, t in enumerate(taps))
    return Field(np.where(weights > 0, values, 0), weights)


def is_white(field: Field) -> bool:
    """Whether second and fourth differences along the rows see the same noise."""
    second, fourth = differences(field, 2), differences(field, 4)
    if not (present := fourth.weights > 0).any():
        return False
    return bool(np.median(fourth.chisq[present]) > 0.6 * np.median(second.chisq[present]))


def has_white_noise(data: Field) -> bool:
    """Whether noise dominates what changes quickly in both time and frequency."""
    return is_white(differences(data, 2).T) and is_white(differences(data.T, 2).T)


def mean_chisq(field: Field, axis: int | None = None) -> tuple[Real, Real]:
    """Return the mean over the unflagged samples, NaN if there are none, and their number."""
    count = (field.weights > 0).sum(axis)
    with np.errstate(invalid="ignore"):
        return field.chisq.sum(axis) / count, count


def median_of(values: Real, axis: int) -> Real:
    """Return the median of the values that are not NaN, or NaN. `nanmedian` is much slower."""
    ordered = np.sort(values, axis)
    middle = np.isfinite(values).sum(axis, keepdims=True) // 2
    return np.take_along_axis(ordered, middle.clip(max=values.shape[axis] - 1), axis).squeeze(axis)


def around(profile: Real, reach: int) -> Real:
    """Return the median of each value's neighbours, and of itself."""
    padded = np.pad(profile, reach, constant_values=np.nan)
    return median_of(np.lib.stride_tricks.sliding_window_view(padded, 2 * reach + 1), 1)
