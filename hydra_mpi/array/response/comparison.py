"""The members of one group in one window, compared by their foregrounds."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hydra_mpi.array.reduce.group import Group, Segment, kernel_basis
from hydra_mpi.array.response.probe import Track
from hydra_mpi.array.response.windows import CELL_S
from hydra_mpi.numerics import Complex, Real, power

#: The common sky may change this many times faster than the kernel, so that it takes in the
#: sidelobes. Members with different times would otherwise seem to differ by them.
FASTER = 2.5
#: Modes that the times measure less well than this are left out of a fit.
CONDITION = 1e-7
ROUNDS = 60


@dataclass(frozen=True)
class Comparison:
    """Members are fitted with one sky, and then compared under the kernel, as the EoR sees them."""

    group: Group
    window: Segment
    tracks: Sequence[Track]

    def relative_gains(self) -> tuple[Complex, Real, float]:
        """Return the members' gains, their variances from noise, and the sky's power.

        The gains have a common factor, which is chosen to make their median amplitude 1.
        """
        # Weights are relative, since a low gain lowers the noise too.
        weights = [track.weights / track.weights.mean() for track in self.tracks]
        precisions, data = self._normal_equations(weights)
        own = np.array(
            [np.vdot(h, _inverse(p) @ h).real for p, h in zip(precisions, data, strict=True)]
        )
        inverse = _inverse(precisions.sum(axis=0))
        factors = (np.arange(len(own)) == own.argmax()).astype(complex)
        for _ in range(ROUNDS):  # The factors that make all agree are the leading eigenvector.
            sky = inverse @ (factors @ data)
            factors = data.conj() @ sky / own
            factors /= np.abs(factors).max()
        seen, model, noise = self._under_kernel(sky)
        gains = np.sum(model.conj() * seen, axis=1) / (norms := power(model).sum(axis=1))
        scale = float(np.median(np.abs(gains)))
        sky_power = np.mean([power(basis @ sky).mean() for basis in self._bases])
        return gains / scale, noise / norms / scale**2, float(sky_power * scale**2)

    def decoherence(self, gains: Complex) -> tuple[float, float]:
        """Return the power in which the members differ, and their total, in units of the noise."""
        precisions, data = self._normal_equations([track.weights for track in self.tracks])
        sky = _inverse(np.tensordot(power(gains), precisions, 1)) @ (gains.conj() @ data)
        seen, model, noise = self._under_kernel(sky)
        differing = power(seen - gains[:, None] * model).sum(axis=1) @ (1 / noise)
        return float(differing - (len(gains) - 1)), float(power(seen).sum(axis=1) @ (1 / noise))

    @cached_property
    def _bases(self) -> list[Real]:
        width_s = self.group.kernel.width_s / FASTER
        return [kernel_basis(width_s, CELL_S, self.window, each.time_s) for each in self.tracks]

    def _normal_equations(self, weights: Sequence[Real]) -> tuple[Real, Complex]:
        weighted = [basis.T * each for basis, each in zip(self._bases, weights, strict=True)]
        return (
            np.array([one @ basis for one, basis in zip(weighted, self._bases, strict=True)]),
            np.array([one @ each.values for one, each in zip(weighted, self.tracks, strict=True)]),
        )

    def _under_kernel(self, sky: Complex) -> tuple[Complex, Complex, Real]:
        """Return (member, mode) `Uᵀ w d` of the data and of a sky, and the noise's power in it."""
        rows = []
        for track, basis in zip(self.tracks, self._bases, strict=True):
            modes = kernel_basis(self.group.kernel.width_s, CELL_S, self.window, track.time_s)
            weighted = modes.T * track.weights
            rows.append((weighted @ track.values, weighted @ (basis @ sky), track.weights.sum()))
        seen, model, noise = map(np.array, zip(*rows, strict=True))
        return seen, model, noise


def overlapping(tracks: dict[int, Track]) -> Iterator[list[int]]:
    """Yield the sets of two or more members whose times overlap, directly or through others."""
    found: list[list[int]] = []
    end = -np.inf
    for place, track in sorted(tracks.items(), key=lambda item: item[1].time_s.min()):
        if track.time_s.min() > end:
            found.append([])
        found[-1].append(place)
        end = max(end, track.time_s.max())
    yield from (sorted(places) for places in found if len(places) > 1)


def _inverse(precision: np.ndarray) -> np.ndarray:
    return np.linalg.pinv(precision, CONDITION, hermitian=True)
