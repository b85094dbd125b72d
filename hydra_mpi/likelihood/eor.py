"""How the EoR's coefficients `Z` make a field, and their precision, for each time model.

`Z` is (vector, ..., delay · rank), and every element has the prior `CN(0, P)` of its delay. The
vectors are independent given the data, and those of one block share a precision matrix.
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy import fft

from hydra_mpi.likelihood import stacks
from hydra_mpi.likelihood.groups import Groups, find_groups
from hydra_mpi.model.model import Model
from hydra_mpi.model.time_basis import TimeBasis
from hydra_mpi.numerics import Complex, Index, Mask, Real, to_channel, to_delay

#: Added to the precision's diagonal, relatively, so that rounding cannot make it indefinite.
JITTER = 2e-14


class EorSpace(ABC):
    #: The elements of one delay in a vector.
    rank: int
    #: (block + 1,) each block's first vector.
    starts: Index
    #: (vector, rank) the squared length of the function of time that each element multiplies.
    norms: Real
    #: (vector, rank) the elements that the data see.
    counted: Mask

    @abstractmethod
    def expand(self, coefficients: Complex) -> Complex:
        """Return the (time, channel) field."""

    @abstractmethod
    def project(self, field: Complex) -> Complex:
        """Apply the adjoint of `expand` to a (time, ..., channel) field."""

    @abstractmethod
    def precision(self, effective: Real, roots: Complex) -> Complex:
        """Return the data's precision on `Z`, as a stack.

        At a time of group `g` their precision on the field is `diag(effective[g]) − W W†`, with
        the columns of `W` in `roots[g]`.
        """


def eor_space(model: Model, groups: Groups) -> EorSpace:
    basis = model.time_basis
    if basis is None:
        return Independent(model, groups)
    even = all(np.ptp(groups.of_time[segment.times]) == 0 for segment in basis.segments)
    return (Separable if even and basis.phase.shape[1] == 1 else Coupled)(model, basis, groups)


def count_blocks(model: Model) -> tuple[int, int, int]:
    """Return the number of the precision's blocks, their size, and the number of groups."""
    groups = find_groups(model)
    space = eor_space(model, groups)
    return len(space.starts) - 1, space.rank * model.baseline.shape[1], len(groups.sizes)


def _delay_precision(effective: Real, roots: Complex) -> Complex:
    """Return `T (diag(effective) − W W†) T†`: a circulant less a few squares."""
    first_column = fft.fft(effective, norm="forward")
    first_column[:, 0] += JITTER * effective.max(axis=1)
    return stacks.circulant_less_square(first_column, to_delay(roots))


class Independent(EorSpace):
    """A vector for each time, and a block for each group."""

    def __init__(self, model: Model, groups: Groups) -> None:
        self.rank, self.starts = 1, groups.starts
        self.norms = np.ones((len(groups.order), 1))
        self.counted = model.baseline.weights[groups.order].sum(axis=1, keepdims=True) > 0
        self._groups = groups

    def expand(self, coefficients: Complex) -> Complex:
        return to_channel(self._groups.by_time(coefficients))

    def project(self, field: Complex) -> Complex:
        return to_delay(self._groups.by_group(field))

    def precision(self, effective: Real, roots: Complex) -> Complex:
        return _delay_precision(effective, roots)


class Correlated(EorSpace):
    """`rank` functions of time in each segment, which fill one vector or a vector each."""

    def __init__(self, model: Model, basis: TimeBasis, groups: Groups) -> None:
        self._segments, self._phase, self._groups = basis.segments, basis.phase, groups
        self._stopping = basis.phase.conj()[:, None]
        self._ranks = [segment.vectors.shape[1] for segment in basis.segments]
        self._rows = self._arrange()
        vectors = -(-self._rows[-1].stop // self.rank)
        self.starts = np.arange(vectors + 1)
        norms = np.zeros(vectors * self.rank)
        counted = np.zeros(vectors * self.rank, dtype=bool)
        for segment, rows in zip(self._segments, self._rows, strict=True):
            norms[rows] = np.square(segment.vectors).sum(axis=0)
            counted[rows] = model.baseline.weights[segment.times].any()
        self.norms, self.counted = norms.reshape(vectors, -1), counted.reshape(vectors, -1)

    @abstractmethod
    def _arrange(self) -> list[slice]:
        """Set `rank`, and return each segment's place among the vector · rank rows."""

    def expand(self, coefficients: Complex) -> Complex:
        by_row = coefficients.reshape(len(coefficients), -1, self.rank).mT
        spectra = to_channel(by_row.reshape(self.norms.size, -1))
        pairs = np.ascontiguousarray(spectra).view(float)
        field = np.empty((len(self._phase), pairs.shape[1]))
        for segment, rows in zip(self._segments, self._rows, strict=True):
            np.matmul(segment.vectors, pairs[rows], out=field[segment.times])
        return np.multiply(field.view(complex), self._phase, out=field.view(complex))

    def project(self, field: Complex) -> Complex:
        times, *middle, channels = field.shape
        stopped = field.reshape(times, -1, channels) * self._stopping
        as_real = stopped.reshape(times, -1).view(float)
        sums = np.zeros((self.norms.size, as_real.shape[1]))
        for segment, rows in zip(self._segments, self._rows, strict=True):
            sums[rows] = segment.vectors.T @ as_real[segment.times]
        spectra = to_delay(sums.view(complex).reshape(*self.norms.shape, -1, channels))
        return np.ascontiguousarray(np.moveaxis(spectra, 1, -1)).reshape(len(spectra), *middle, -1)


class Separable(Correlated):
    """Equal weights throughout a segment: each function of time is a small block of its own."""

    def _arrange(self) -> list[slice]:
        self.rank = 1
        ends = np.cumsum(self._ranks)
        return [slice(end - rank, end) for end, rank in zip(ends, self._ranks, strict=True)]

    def precision(self, effective: Real, roots: Complex) -> Complex:
        leading = [self._groups.of_time[segment.times][0] for segment in self._segments]
        group = np.repeat(leading, self._ranks)
        return _delay_precision(
            effective[group] * self.norms, roots[group] * np.sqrt(self.norms)[:, None]
        )


class Coupled(Correlated):
    """Any weights: a segment is one block. Segments of lower rank are padded with zeros."""

    def _arrange(self) -> list[slice]:
        self.rank = max(self._ranks)
        return [slice(i * self.rank, i * self.rank + rank) for i, rank in enumerate(self._ranks)]

    def precision(self, effective: Real, roots: Complex) -> Complex:
        size = effective.shape[1] * self.rank
        stack = np.empty((len(self._segments), size, size), complex)
        i, j = np.tril_indices(self.rank)
        for segment, out in zip(self._segments, stack, strict=True):
            vectors = np.pad(segment.vectors, ((0, 0), (0, self.rank - segment.vectors.shape[1])))
            products = (vectors[:, i] * vectors[:, j]).T
            group = self._groups.of_time[segment.times]
            if self._phase.shape[1] == 1:
                # A phase common to all channels drops out, so a group's times add up.
                group, member = np.unique(group, return_inverse=True)
                products = products @ (member[:, None] == np.arange(len(group)))
                stopped = roots[group]
            else:
                stopped = roots[group] * self._phase[segment.times, None].conj()
            per_time = _delay_precision(effective[group], stopped)
            stacks.kronecker_sum(per_time, np.ascontiguousarray(products), out)
        return stack
