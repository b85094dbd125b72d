"""Running means and variances of the fields."""

import numpy as np

from hydra_mpi.likelihood.compiled import compiled
from hydra_mpi.numerics import Arrays, Complex, Mask, Real
from hydra_mpi.sampler.state import State

FIELDS = ("eor", "foreground", "gain", "sky")


class Moments:
    """Welford's sums, which keep a small variance under a large mean."""

    def __init__(self, informative: Mask, channels: int) -> None:
        shape = (len(informative), channels)
        self.count = 0
        self.means = {name: np.zeros(shape, complex) for name in FIELDS}
        self.squares = {name: np.zeros(shape) for name in FIELDS}
        for name in ("foreground", "sky"):
            self.means[name][~informative] = self.squares[name][~informative] = np.nan

    def add(self, state: State) -> None:
        self.count += 1
        fields = (state.sky.eor, state.sky.foreground, state.conditional.gain, state.sky.total)
        for name, field in zip(FIELDS, fields, strict=True):
            _add(field.ravel(), self.count, self.means[name].ravel(), self.squares[name].ravel())

    def save(self) -> Arrays:
        saved: Arrays = {"moments_count": np.array(self.count)}
        for name in FIELDS:
            saved[f"moments_{name}_mean"] = self.means[name].copy()
            saved[f"moments_{name}_m2"] = self.squares[name].copy()
        return saved

    def restore(self, saved: Arrays) -> None:
        self.count = int(saved["moments_count"])
        for name in FIELDS:
            self.means[name][:] = saved[f"moments_{name}_mean"]
            self.squares[name][:] = saved[f"moments_{name}_m2"]


@compiled
def _add(values: Complex, count: int, mean: Complex, squares: Real) -> None:
    share = 1 / count
    for i in range(len(values)):
        offset = values[i] - mean[i]
        mean[i] += offset * share
        squares[i] += (offset.real**2 + offset.imag**2) * (1 - share)
