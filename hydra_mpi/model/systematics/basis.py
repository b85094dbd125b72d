"""Regions → modes, kept as products of a function of time and a function of channel."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from hydra_mpi.config.systematics import MAX_MODES
from hydra_mpi.model.systematics.grid import Axis
from hydra_mpi.model.systematics.regions import Region
from hydra_mpi.numerics import Complex, Index, Real, power

#: A vector is kept if it holds this much of a region's power, relative to the leading vector.
CUTOFF = {"mode": 0.0, "reflection": 1e-5, "box": 1e-4}
#: A reflection needs a vector each for its amplitude, its delay, and the curvature that is left.
LEAST_REFLECTION_VECTORS = 3
#: Ranges that hold this much of the power of a flat spectrum have it taken out.
FLAT_OVERLAP = 0.25


@dataclass(frozen=True)
class Basis:
    """`h_m = Σ_p mixing[m, p] · time_factors[p] ⊗ channel_factors[p]`."""

    #: (product, time)
    time_factors: Complex
    #: (product, channel)
    channel_factors: Complex
    #: (mode, product)
    mixing: Complex
    #: (mode,) the region that each came from.
    region: Index

    def dense(self) -> Complex:
        """(mode, time, channel)."""
        modes = np.empty(
            (len(self.mixing), self.time_factors.shape[1], self.channel_factors.shape[1]), complex
        )
        for mode, row in zip(modes, self.mixing, strict=True):
            used = np.flatnonzero(row)
            np.matmul(self.time_factors[used].T * row[used], self.channel_factors[used], out=mode)
        return modes


def count_regions(regions: list[Region], times: Axis, channels: Axis) -> int:
    """Return the most modes that the regions can give, or some count that is over the limit."""
    count = 0
    for region in regions:
        bins = max(1, region.delay_width) * max(1, region.fringe_rate_width)
        # A region has a mode for each bin at least, which spares building one that is too large.
        large = count + bins > MAX_MODES
        count += math.ceil(bins) if large else len(_products(region, times, channels)[0])
    return count


def build_basis(regions: list[Region], times: Axis, channels: Axis) -> Basis:
    """Return index modes as they are, and ranges made orthonormal to all that comes before them.

    The regions must have their index modes first.
    """
    in_time, in_channel, shares, owners = [], [], [], []
    for place, region in enumerate(regions):
        share, time_vectors, channel_vectors = _products(region, times, channels)
        in_time += list(time_vectors * times.tone(region.fringe_rate))
        in_channel += list(channel_vectors * channels.tone(region.delay))
        shares += list(share)
        owners += [place] * len(share)
    time_factors = np.array(in_time, complex).reshape(len(owners), len(times.position))
    channel_factors = np.array(in_channel, complex).reshape(len(owners), channels.length)
    exact = sum(region.kind == "mode" for region in regions)
    if _nearly_flat(channel_factors):
        # Index modes are left alone: their mean is 0 already, unless they are flat on purpose.
        channel_factors[exact:] -= channel_factors[exact:].mean(axis=1, keepdims=True)

    gram = (time_factors @ time_factors.conj().T) * (channel_factors @ channel_factors.conj().T)
    # Below 1e-8 the Gram matrix no longer tells a new direction from rounding.
    floors = [max(1e-8, CUTOFF[regions[o].kind] / s) for o, s in zip(owners, shares, strict=True)]
    rows = _gram_schmidt(gram, np.minimum(floors, 0.5))
    rows |= dict(enumerate(np.eye(exact, len(owners), dtype=complex)))
    kept = sorted(rows)
    mixing = np.array([rows[product] for product in kept], complex).reshape(len(kept), len(owners))
    return Basis(time_factors, channel_factors, mixing, np.array(owners, np.intp)[kept])


def _products(region: Region, times: Axis, channels: Axis) -> tuple[Real, Real, Real]:
    """Return each product's share of the power, and its two factors before they are shifted."""
    time_share, in_time = slepians(times.centred.tobytes(), region.fringe_rate_width)
    channel_share, in_channel = slepians(channels.centred.tobytes(), region.delay_width)
    share: Real = (time_share[:, None] * channel_share).ravel()
    count = int(np.count_nonzero(share >= CUTOFF[region.kind]))
    if region.kind == "reflection":
        count = max(count, LEAST_REFLECTION_VECTORS)
    order = np.argsort(-share, kind="stable")[:count]
    rows, columns = np.divmod(order, len(channel_share))
    return share[order], in_time[rows], in_channel[columns]


@lru_cache(maxsize=64)
def slepians(centred: bytes, width: float) -> tuple[Real, Real]:
    """Return relative eigenvalues and (vector, sample) DPSS for a full width in bins.

    They are the singular vectors of tones at quadrature nodes, which holds for any sampling and
    costs little however long the axis is.
    """
    position = np.frombuffer(centred)
    if width == 0:
        return np.ones(1), np.full((1, len(position)), len(position) ** -0.5)
    nodes, weights = np.polynomial.legendre.leggauss(int(2 * width) + 12)
    angle = np.pi * width * np.outer(nodes, position)
    # The nodes are symmetric, so these real rows have the Gram matrix of the complex tones.
    tones = np.sqrt(weights)[:, None] * (np.cos(angle) + np.sin(angle))
    _, singular, vectors = np.linalg.svd(tones, full_matrices=False)
    real = singular > 1e-10 * singular[0]
    vectors = vectors[real] * np.where(vectors[real, -1:] < 0, -1, 1)
    return (singular[real] / singular[0]) ** 2, vectors


def _nearly_flat(channel_factors: Complex) -> bool:
    """Return whether the factors together can come near a flat spectrum.

    A gain that is flat in frequency trades exactly with the foreground amplitudes of its time,
    and under their flat prior the posterior would pile up where that gain is zero.
    """
    if not len(channel_factors):
        return False
    _, singular, span = np.linalg.svd(channel_factors, full_matrices=False)
    span = span[singular > 1e-4 * singular[0]]
    return bool(power(span.sum(axis=1)).sum() / span.shape[1] > FLAT_OVERLAP)


def _gram_schmidt(gram: Complex, floors: Real) -> dict[int, Complex]:
    """Return the coefficients of each orthonormal vector, by the vector that it came from.

    A vector is left out if the power that is new in it is under its floor.
    """
    rows = np.zeros_like(gram)
    kept: list[int] = []
    for product, floor in enumerate(floors):
        done = rows[: len(kept)]
        row = np.zeros(len(gram), complex)
        row[product] = 1
        for _ in range(2):  # The second pass removes what rounding left of the first.
            row -= (done @ (row @ gram).conj()).conj() @ done
        new = (row @ gram @ row.conj()).real
        if new > floor:
            rows[len(kept)] = row / np.sqrt(new)
            kept.append(product)
    return dict(zip(kept, rows, strict=False))
