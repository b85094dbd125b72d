"""What the likelihood alone says of each band power: its thermal error, and whether it is 0.

Let `C` be the covariance of the data at some band powers, with the foregrounds and any nuisance
fields integrated out, and let `U` make the field of the EoR's coefficients. With `R = U† C⁻¹ U`
and `r = U† C⁻¹ d` over the coefficients of one bin, raising that bin's power by `δ` adds

    δ r† (1 + δ R)⁻¹ r − ln det (1 + δ R)

to `ln L`, and its Fisher information is `tr R²`.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hydra_mpi.likelihood.conditional import System
from hydra_mpi.model.model import Model
from hydra_mpi.numerics import Complex, Index, Real, power

#: Fixed-point steps towards the likeliest band powers. They only have to keep the power that
#: leaks from a bright delay from passing for its neighbours' own.
STEPS = 2
#: A power under this many thermal errors leaks nothing that matters, and costs nothing as 0.
FAINT = 2.0
#: The trial powers of a bin, in units of its thermal error. The threshold lies among them.
TRIALS = np.geomspace(1, 100, 17)


class Sensitivity(NamedTuple):
    #: (bin,) the 1 σ error of the band power, were there no signal at any delay.
    noise: Real
    #: (bin,) `√(2 ln L(P) / L(0))` at the likeliest `P`, with the other bins near their likeliest.
    significance: Real


def sensitivity(model: Model, nuisance: Complex, bins: Index) -> Sensitivity:
    """`model` has no systematics modes. The (mode, time, channel) `nuisance` has a flat prior."""
    data = _Data(model, nuisance, bins)
    bandpower = np.zeros(bins.max() + 1)
    parts = data.at(bandpower)
    fisher = np.array([part.fisher for part in parts])
    noise = fisher**-0.5
    # The quadratic estimate, which leakage makes too high, and then MacKay's fixed-point steps.
    bandpower = np.array([part.seen - part.expected for part in parts]) / fisher
    bandpower[bandpower < FAINT * noise] = 0
    if bandpower.any():
        for _ in range(STEPS):
            bandpower = bandpower * [part.seen / part.expected for part in data.at(bandpower)]
        parts = data.at(bandpower)
    gains = [
        part.log_ratio(here, np.r_[error * TRIALS, here / 2, here, 2 * here])
        for part, here, error in zip(parts, bandpower, noise, strict=True)
    ]
    return Sensitivity(noise, np.sqrt(2 * np.maximum(gains, 0)))


@dataclass(frozen=True)
class _Bin:
    """One bin's `r`, and its `R = diag(values) − V V†`."""

    #: (coefficient,)
    values: Real
    r: Complex
    #: (coefficient, mode) `V`: what the nuisance fields take away.
    taken: Complex

    @property
    def seen(self) -> float:
        return float(power(self.r).sum())

    @property
    def expected(self) -> float:
        """The mean of `seen`, which is `tr R`."""
        return self._above_rounding(self.values.sum(), power(self.taken).sum())

    @property
    def fisher(self) -> float:
        shared = power(self.taken.conj().T @ self.taken).sum()
        lost = 2 * self.values @ power(self.taken).sum(axis=1) - shared
        return self._above_rounding(np.sum(self.values**2), float(lost))

    @staticmethod
    def _above_rounding(whole: float, lost: float) -> float:
        return float(max(whole - lost, 1e-14 * whole, 1e-290))

    def log_ratio(self, bandpower: float, trials: Real) -> float:
        """Return the greatest `ln L(trial) / L(0)`. The bin was computed at `bandpower`."""
        # Most bins lie far from every nuisance field, and need none of `V`.
        left, singular, _ = np.linalg.svd(self.taken, full_matrices=False)
        taken = (left * singular)[:, singular**2 * trials.max() > 1e-4]

        def log_likelihood(trial: float) -> float:
            step = trial - bandpower
            scale = np.maximum(1 + step * self.values, 1e-15)
            coupling = taken.conj().T / scale
            inner, axes = np.linalg.eigh(np.eye(taken.shape[1]) - step * coupling @ taken)
            inner = np.maximum(inner, 1e-15)
            through = power(axes.conj().T @ coupling @ self.r) @ (step / inner)
            quadratic = step * (power(self.r) @ (1 / scale) + through)
            return float(quadratic - np.log(scale).sum() - np.log(inner).sum())

        return max(map(log_likelihood, trials)) - log_likelihood(0)


class _Data:
    """The data and the nuisance fields as they bear on `Z`, with the foregrounds integrated out."""

    def __init__(self, model: Model, nuisance: Complex, bins: Index) -> None:
        system = System(model)
        likelihood = system.given(np.zeros(0, complex), np.ones(len(bins)))._likelihood
        self._stack, self._starts = likelihood.precision, system.eor.starts
        self._bin_of_element = bins.repeat(system.eor.rank)
        self._members = [np.flatnonzero(self._bin_of_element == b) for b in range(bins.max() + 1)]

        # Column 0 is the data. With `K` the precision of a field, these are `J† K J` and `U† K J`.
        fields = np.concatenate([model.baseline.vis[None], nuisance]).swapaxes(0, 1)
        weights, whitened = model.baseline.weights[:, None], likelihood.whitened
        absorbed = whitened.project(weights * fields)
        left = fields - whitened.field(absorbed)
        in_prior_sigmas = whitened.amplitudes(absorbed) @ system.foregrounds.prior_root.T
        self._gram = _products(left, weights * left) + _products(in_prior_sigmas, in_prior_sigmas)
        self._couplings = system.eor.project(weights * left)

    def at(self, bandpower: Real) -> list[_Bin]:
        """Return every bin's `R` and `r` at these (bin,) band powers."""
        scales = bandpower[self._bin_of_element]
        rows = np.concatenate([each.repeat(len(each)) for each in self._members])
        columns = np.concatenate([np.tile(each, len(each)) for each in self._members])
        within = np.empty((len(self._stack), len(rows)), complex)
        solved = np.array(self._couplings, order="C")
        for block, upper in enumerate(self._stack):
            matrix = np.triu(upper).T + np.triu(upper, 1).conj()
            vectors = solved[self._starts[block] : self._starts[block + 1]]
            _add_signal(matrix, vectors.reshape(-1, len(scales)).T, scales)
            within[block] = matrix[rows, columns]
        r, taken = self._without_nuisance(solved, scales)

        ends = np.cumsum([len(each) ** 2 for each in self._members])
        block_of_vector = np.arange(len(self._stack)).repeat(np.diff(self._starts))
        parts = []
        for each, flat in zip(self._members, np.split(within, ends[:-1], axis=1), strict=True):
            values, axes = np.linalg.eigh(flat.reshape(-1, len(each), len(each)))
            turn = axes.conj().mT[block_of_vector]
            values = np.maximum(values[block_of_vector].ravel(), 0)
            turned = (turn @ taken[:, each]).reshape(len(values), -1)
            parts.append(_Bin(values, (turn @ r[:, each, None]).ravel(), turned))
        return parts

    def _without_nuisance(self, solved: Complex, scales: Real) -> tuple[Complex, Complex]:
        """Return (vector, element) `r` and (vector, element, mode) `V`, by Woodbury's identity."""
        gram = self._gram - _products(self._couplings, scales * solved)
        norms = np.sqrt(np.maximum(self._gram.diagonal().real[1:], 1e-300))
        values, axes = np.linalg.eigh(gram[1:, 1:] / np.outer(norms, norms))
        # A combination that the others or the EoR can mimic to rounding takes nothing more away.
        root = axes[:, values > 1e-11] / np.sqrt(values[values > 1e-11]) / norms[:, None]
        taken = solved[:, 1:].mT @ root
        return solved[:, 0] - taken @ (root.conj().T @ gram[1:, 0]), taken


def _add_signal(matrix: Complex, columns: Complex, scales: Real) -> None:
    """Multiply the precision `M` and some columns by `(1 + M P)⁻¹`, in place.

    Only the elements with power need a solve, which spares their rows any subtraction too.
    """
    bright, size = np.flatnonzero(scales), len(scales)
    coupling = matrix[:, bright] * scales[bright]
    sides = np.hstack([matrix[bright], columns[bright]])
    solved = np.linalg.solve(np.eye(len(bright)) + coupling[bright], sides)
    faint = scales == 0
    for target, rows in ((matrix, solved[:, :size]), (columns, solved[:, size:])):
        target[faint] -= coupling[faint] @ rows
        target[bright] = rows


def _products(first: Complex, second: Complex) -> Complex:
    """Return the (column, column) inner products of two (row, column, element) arrays."""
    return np.tensordot(first.conj(), second, ((0, 2), (0, 2))).astype(complex)
