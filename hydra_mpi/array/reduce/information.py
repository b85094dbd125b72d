"""What some times of one member say of the EoR, once all that is its own is integrated out."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from hydra_mpi.array.reduce.sums import Gaussian
from hydra_mpi.fitting.following import NOTABLE, Followed
from hydra_mpi.likelihood.projection import Projection
from hydra_mpi.numerics import Complex, Real, power

#: Times are taken this many at once, so that their (channel, channel) matrices stay in the cache.
CHUNK = 48
#: A combination of templates with less than this share of their power is lost in rounding.
ROUND_OFF = 1e-20
#: Stands for `K` before any template is left free.
WHOLE = "whole"


@dataclass(frozen=True)
class Free:
    """Orthonormal patterns in the whitened data that are left free, beside the foregrounds.

    A pattern is either wholly free or absent. Under a finite prior that is wider than the truth,
    the estimate would subtract power that is not there.
    """

    #: What follows the autocorrelations at every delay, if that is modelled.
    followed: Followed | None
    #: (time, channel, pattern) what the templates add to that.
    patterns: Complex
    #: (pattern, template) the share of each that each template gave.
    sources: Real

    @classmethod
    def of(cls, templates: Complex, projection: Projection, shapes: Real | None = None) -> Self:
        """Take (time, channel, template) templates, and `followed_shapes` if there are any.

        Both are scaled to amplitudes of unit variance.
        """
        followed = None if shapes is None else Followed.of(shapes, projection)
        columns = projection.roots[..., None] * templates
        if not columns.size:
            return cls(followed, columns, np.zeros((0, 0)))
        cleaned = projection.clean(columns)
        if followed:
            # Twice, so that the faintest patterns are orthogonal to those too.
            cleaned = followed.without(followed.without(cleaned))
        patterns, roots, mixing = np.linalg.svd(cleaned.reshape(-1, columns.shape[2]), False)
        free = roots**2 > max(NOTABLE, ROUND_OFF * power(columns).sum())
        patterns = patterns[:, free].reshape(*columns.shape[:2], np.count_nonzero(free))
        return cls(followed, patterns, power(mixing[free]))

    def without(self, cleaned: Complex) -> Complex:
        """Take the best fit from (time, channel) whitened data that have no foregrounds."""
        if self.followed:
            cleaned = self.followed.without(cleaned)
        return cleaned - self.patterns @ np.tensordot(cleaned, self.patterns.conj(), 2)

    def overlaps(self, basis: Real, scale: Complex) -> Complex:
        """Return (mode × channel, pattern) `Σ_t U_tᵀ ⊗ (scale ∘ pattern)`."""
        overlaps = np.tensordot(basis.T, scale[..., None] * self.patterns, 1)
        overlaps = overlaps.reshape(basis.shape[1] * scale.shape[1], self.patterns.shape[2])
        if self.followed:
            return np.hstack([self.followed.overlaps(basis, scale), overlaps])
        return np.asarray(overlaps, complex)


@dataclass
class Taken:
    """Keeps account of what each kind of template takes from a member's `K`."""

    #: How many templates, at the end, are the cross-talk's.
    crosstalk_count: int
    #: (channel, channel) summed over the modes in time, by kind. `WHOLE` is `K` before any.
    parts: dict[str, Complex] = field(default_factory=dict)

    def add(self, kind: str, part: Complex) -> None:
        self.parts[kind] = self.parts.get(kind, 0) + part

    def add_patterns(self, free: Free, overlaps: Complex) -> None:
        """Take (mode, channel, pattern) overlaps."""
        first = free.sources.shape[1] - self.crosstalk_count
        of_gain = free.sources[:, :first].sum(axis=1) > 0.5
        followed = ["coupling"] * (overlaps.shape[2] - len(of_gain))
        kinds = np.array([*followed, *np.where(of_gain, "gain", "crosstalk")])
        for kind in np.unique(kinds).tolist():
            own = overlaps[..., kinds == kind].swapaxes(0, 1).reshape(overlaps.shape[1], -1)
            self.add(kind, own @ own.conj().T)


def integrate(
    cleaned: Complex,
    projection: Projection,
    templates: Complex,
    basis: Real,
    phase: Complex,
    shapes: Real | None = None,
    taken: Taken | None = None,
) -> Gaussian:
    """Return `K` and `h` for the EoR `phase ∘ U Z`, with `U` the (time, mode) `basis`.

    `cleaned` holds the whitened data less their foregrounds. `phase` is (time, 1 or channel).
    """
    precision = _precision(projection, basis, phase)
    unwound = projection.roots * phase.conj()
    by_modes = basis.shape[1], unwound.shape[1]
    if taken:
        taken.add(WHOLE, np.einsum("ipiq->pq", precision.reshape(by_modes * 2)))
    if len(cleaned) and (templates.size or shapes is not None):
        free = Free.of(templates, projection, shapes)
        if (overlaps := free.overlaps(basis, unwound)).size:
            precision = precision - overlaps @ overlaps.conj().T
            cleaned = free.without(cleaned)
            if taken:
                taken.add_patterns(free, overlaps.reshape(*by_modes, -1))
    return Gaussian(precision, (basis.T @ (unwound * cleaned)).ravel())


def _precision(projection: Projection, basis: Real, phase: Complex) -> Complex:
    """Return `Σ_t (U_tᵀ U_t) ⊗ K_t`. A phase that is the same in all channels cancels."""
    modes, channels = basis.shape[1], projection.roots.shape[1]
    rows, columns = np.triu_indices(modes)
    products = (basis[:, rows] * basis[:, columns]).T
    scale = projection.roots * phase.conj() if phase.shape[1] > 1 else projection.roots
    dtype = np.result_type(scale, projection.span)
    blocks = np.zeros((len(rows), channels, channels), dtype)
    flat = blocks.reshape(len(rows), -1).view(float)
    for start in range(0, len(basis), CHUNK):
        times = slice(start, start + CHUNK)
        low_rank = scale[times, :, None] * projection.span[times]
        # With a copy for the second factor, NumPy calls the faster of BLAS's two routines.
        outer = low_rank @ np.conj(low_rank).mT
        flat -= products[:, times] @ outer.reshape(len(outer), -1).view(float)
    blocks[:, np.arange(channels), np.arange(channels)] += products @ projection.roots**2
    precision = np.empty((modes, channels, modes, channels), dtype)
    precision[rows, :, columns] = precision[columns, :, rows] = blocks
    return precision.reshape(modes * channels, -1)
