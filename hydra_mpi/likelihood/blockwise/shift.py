"""How the EoR follows a change in `b`.

Given the EoR, `b` is pinned far more tightly than the data pin it. So a move from `b` to `b'` adds
`Φ(b') − Φ(b)` to `Z`, where `Φ` is a rough Wiener filter of `d / y`. That is a translation, so it
is reversible and keeps volumes, and Metropolis–Hastings is exact however rough the filter is.
"""

from functools import cached_property

import numpy as np

from hydra_mpi.likelihood.blockwise.precision import DelayPrecision
from hydra_mpi.likelihood.conditional import GivenGain
from hydra_mpi.likelihood.sketch import gram
from hydra_mpi.numerics import Complex, Real, power, to_delay


class EvenWeights:
    """The data as if each time had one weight for all channels, which makes the filter diagonal.

    Arrays are (segment, ..., delay, rank), in the eigenvectors of each segment's precision.
    """

    def __init__(self, reference: GivenGain, precision: DelayPrecision) -> None:
        self.eor, model = reference.system.eor, reference.system.model
        seen, weights = reference.effective > 0, reference.effective.mean(axis=1, keepdims=True)
        sky = reference.whitened.field(reference.smooth_fit)
        # Under wide flags the fitted foreground can be anything.
        sky[abs(sky) > 2 * np.where(seen, abs(sky), 0).max(axis=1, keepdims=True)] = 0
        #: (time, channel) the data times those weights, with the flags filled in.
        self.weighted = weights * np.where(seen, reference.vis, reference.gain * sky)
        values, self._axes = np.linalg.eigh(precision.diagonal)
        values = np.where(values > 1e-14 * values[:, -1:], values, np.inf)[:, None]
        basis = np.linalg.qr(model.foregrounds.basis).Q
        #: (delay, 1) the share of each delay that the foregrounds leave.
        self.visible = (1 - power(to_delay(basis.T)).sum(axis=0)).clip(0)[:, None]
        self.precision = np.where(np.isfinite(values), values, 0) * self.visible

        modes = model.systematics.modes.swapaxes(0, 1)
        change = np.multiply(modes, (sky / reference.gain)[:, None], order="C")
        #: The change in `Z` that is most like each mode.
        self.mimics = self.project(change * weights[:, None]) / values[:, None]
        for mode in range(change.shape[1]):
            change[:, mode] -= self.eor.expand(self.unrotated(self.mimics[:, mode]))
        absorbed = reference.whitened.project(change * reference.effective[:, None])
        #: (mode, mode) the precision that `b` has from what no EoR can mimic.
        self.rest = gram(change * np.sqrt(reference.effective)[:, None]) - gram(absorbed)

    def project(self, field: Complex) -> Complex:
        return self.rotated(self.eor.project(field))

    def rotated(self, coefficients: Complex) -> Complex:
        rows = coefficients.reshape(len(coefficients), -1, self.eor.rank)
        rows = rows @ self._axes if self.eor.rank > 1 else rows
        return rows.reshape(*coefficients.shape[:-1], -1, self.eor.rank)

    def unrotated(self, rows: Complex) -> Complex:
        return (rows @ self._axes.mT if self.eor.rank > 1 else rows).reshape(len(rows), -1)


class Shift:
    """`Φ` at some band powers."""

    def __init__(self, even: EvenWeights, bandpower: Real) -> None:
        self._even, self._bandpower = even, bandpower[:, None]
        self._filter = even.visible / (even.precision + 1 / self._bandpower)

    def between(self, gain: Complex, other: Complex) -> Complex:
        """Return the change in `Z` from one gain to the other."""
        even = self._even
        sums = even.project(even.weighted * (gain - other) / (gain * other))
        return even.unrotated(self._filter * sums)

    def by_gain(self, gain: Complex, by_coefficient: Complex) -> Complex:
        """Carry a gradient in `Z` to the gain, conjugated as `fields.gain_gradient` gives it."""
        even = self._even
        field = even.eor.expand(even.unrotated(self._filter * even.rotated(by_coefficient)))
        return -field.conj() * even.weighted / gain**2

    @cached_property
    def curvature(self) -> Complex:
        """About the precision of `b` when `Z` follows it."""
        even = self._even
        scales = np.sqrt(even.precision / (1 + even.precision * self._bandpower))
        mimics = even.mimics * scales[:, None]
        return even.rest + gram(mimics.reshape(*mimics.shape[:2], -1))
