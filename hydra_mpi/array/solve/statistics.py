"""A group's sums to its likelihood, and to those of its null tests."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from hydra_mpi.array.reduce.group import Group, Segment
from hydra_mpi.array.reduce.sums import Gaussian, MemberPower, NoiseSums, Sums
from hydra_mpi.notices import Notice
from hydra_mpi.numerics import Complex, Real

#: The data, and the halves that are compared.
DATA, NULLS = "data", ("nights", "baselines", "times")
#: A mode in time is left out if its weight would be under this share of the first mode's.
LEAST_WEIGHT = 0.03
#: Halves that share less than this of a segment's weight cannot be compared there.
LEAST_OVERLAP = 1e-3


class Part(NamedTuple):
    sums: Sums
    #: Whether these members are in the first half of the group's nights, and of its baselines.
    first_nights: bool
    first_baselines: bool


@dataclass(frozen=True)
class Block:
    """One segment's likelihood."""

    segment: int
    gaussian: Gaussian


@dataclass(frozen=True)
class Statistics:
    """All that the second stage reads of a group. It does not depend on bins or priors."""

    #: For `DATA`, in the group's basis, and for each null that the group allows, in its better
    #: modes.
    blocks: dict[str, tuple[Block, ...]]
    #: For each block of `DATA`, as in `SegmentSums`.
    exposures: tuple[Real, ...]
    noise: NoiseSums
    weight: float
    visible: Real
    #: For each block of `DATA`, the (mode,) `h` of the foregrounds at zero delay.
    foregrounds: tuple[Complex, ...]
    members: tuple[MemberPower, ...]
    notices: tuple[Notice, ...]
    #: As in `Sums`.
    taken: dict[str, Complex]


def combine(group: Group, parts: Iterable[Part]) -> Statistics:
    """Add up the parts, in the order given."""
    total: Sums | None = None
    halves: dict[tuple[str, int], Gaussian] = {}
    for sums, *first in parts:
        for place, segment in enumerate(sums.segments):
            for name, is_first in zip(NULLS, first, strict=False):
                if segment and is_first:
                    so_far, whole = halves.get((name, place)), segment.whole
                    halves[name, place] = so_far + whole if so_far else whole
        if total is None:
            total = Sums(**vars(sums))
        else:
            total += sums
        del sums  # It is large, and would be held while the next is read.
    assert total is not None, "a group has a member"

    channels = len(group.freq_Hz)
    blocks: dict[str, list[Block]] = {name: [] for name in (DATA, *NULLS)}
    exposures, foregrounds = [], []
    segments, total.segments = list(total.segments), ()
    for place in range(len(segments)):
        # Each is freed as its blocks are made.
        if (segment := segments.pop(0)) is None:
            continue
        whole = segment.whole
        blocks[DATA].append(Block(place, whole))
        halves["times", place] = segment.even
        compared = {name: halves.pop((name, place)) for name in NULLS if (name, place) in halves}
        for name, null in _differences(whole, compared, channels).items():
            blocks[name].append(Block(place, null))
        exposures.append(segment.exposure)
        foregrounds.append(segment.foreground)
    return Statistics(
        blocks={name: tuple(found) for name, found in blocks.items() if found},
        exposures=tuple(exposures),
        noise=total.noise,
        weight=total.weight,
        visible=total.visible,
        foregrounds=tuple(foregrounds),
        members=total.members,
        notices=total.notices,
        taken=total.taken,
    )


def exposure_precision(group: Group, segment: Segment, exposure: Real) -> Real:
    """Return (mode, mode) `Σ_t w_t U_tᵀ U_t`, for the mean weight of a channel."""
    basis = group.basis(segment, group.grid_s(segment))
    return basis.T * exposure @ basis


def _differences(
    whole: Gaussian, halves: dict[str, Gaussian], channels: int
) -> dict[str, Gaussian]:
    """Return the likelihood of a signal that only one half has, with the common sky left free.

    For equal halves that is half the difference of their `h`. For unequal ones the sky still
    cancels, however bright it is.
    """
    size, trace = len(whole.precision), whole.precision.trace().real
    shares = {name: half.precision.trace().real / trace for name, half in halves.items()}
    names = [name for name, share in shares.items() if min(share, 1 - share) > LEAST_OVERLAP]
    if not names:
        return {}
    ridge = 1e-10 * whole.precision.diagonal().real.max()
    factor = linalg.cholesky(whole.precision + ridge * np.eye(size), lower=True)
    sky = linalg.solve_triangular(factor, whole.information, lower=True)
    differences = {}
    modes = leading_modes(time_precision(whole, channels), LEAST_WEIGHT**2)
    for name in names:
        half = halves[name]
        columns = mix_modes(modes, half.precision).conj().T
        shared = linalg.solve_triangular(factor, columns, lower=True)
        null = Gaussian(
            mix_modes(modes, columns) - shared.conj().T @ shared,
            mix_modes(modes, half.information) - shared.conj().T @ sky,
        )
        if name != "times" and np.ndim(whole.excess):
            # The null is `left†` times this half's `h`, less `taken†` times the other's.
            taken = linalg.solve_triangular(factor, shared, trans="C", lower=True)
            left = np.kron(modes, np.eye(channels)) - taken
            excess = np.dot(taken.conj().T, whole.excess - half.excess) @ taken
            null = replace(null, excess=excess + np.dot(left.conj().T, half.excess) @ left)
        if null.precision.trace().real > LEAST_OVERLAP * trace:
            differences[name] = null
    return differences


def time_precision(gaussian: Gaussian, channels: int) -> Real:
    """Return the (mode, mode) mean of `K` over the channels."""
    modes = len(gaussian.precision) // channels
    blocks = gaussian.precision.reshape(modes, channels, modes, channels)
    return np.einsum("ipjp->ij", blocks).real / channels


def leading_modes(precision: Real, least: float, bandpower: float = 0.0) -> Real:
    """Return the (mode, kept) eigenvectors whose weight is `least` of the first's, or more."""
    values, vectors = np.linalg.eigh(precision)
    weights = values / (1 + bandpower * np.abs(values))
    return vectors[:, weights >= least * weights[-1]][:, ::-1]


def mix_modes(modes: Real, values: Complex) -> Complex:
    """Apply `modesᵀ ⊗ I` to the first axis, which runs over modes and then channels."""
    rows = np.ascontiguousarray(values).reshape(len(modes), -1)
    mixed = (modes.T @ rows.view(float)).view(values.dtype)
    return mixed.reshape(-1, *values.shape[1:])


def in_modes(gaussian: Gaussian, modes: Real) -> Gaussian:
    """Return the likelihood of `Z′`, where `Z = modes Z′`."""

    def mixed(matrix: Complex) -> Complex:
        return mix_modes(modes, mix_modes(modes, matrix).conj().T)

    excess = mixed(gaussian.excess) if isinstance(gaussian.excess, np.ndarray) else 0.0
    return Gaussian(mixed(gaussian.precision), mix_modes(modes, gaussian.information), excess)
