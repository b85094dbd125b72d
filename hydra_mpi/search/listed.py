"""Fit the modes that a model already has, to see what they leave."""

from collections.abc import Iterable, Iterator

import numpy as np

from hydra_mpi.data.baseline import Baseline
from hydra_mpi.fitting.crosstalk import with_crosstalk_spectra
from hydra_mpi.likelihood.gain_fit import ForegroundFit, GainFit, fit_gain
from hydra_mpi.model.crosstalk import Crosstalk
from hydra_mpi.model.model import Foregrounds, Systematics
from hydra_mpi.numerics import Complex
from hydra_mpi.search.matched import Leftover

#: Cross-talk whose modes hold more samples than this is fitted freely at each time instead.
MOST_SAMPLES = 15_000_000
#: Of fitting the gain and the cross-talk in turn.
ROUNDS = 2


def fit_listed(
    baseline: Baseline,
    foregrounds: Foregrounds,
    systematics: Systematics,
    crosstalk: Crosstalk | None,
) -> tuple[Leftover, Iterator[Complex]]:
    """Return what the best fit leaves, and the (time, channel) templates of its amplitudes."""
    additive = np.zeros((0, *baseline.shape), complex)
    if crosstalk and crosstalk.count * baseline.vis.size > MOST_SAMPLES:
        foregrounds = with_crosstalk_spectra(foregrounds, crosstalk)  # This hides those delays.
    elif crosstalk:
        additive = crosstalk.modes
    basis = foregrounds.basis

    def fitted(vis: Complex) -> GainFit:
        return fit_gain(vis, baseline.weights, basis, systematics.modes, systematics.prior_std)

    vis, fit = baseline.vis, fitted(baseline.vis)
    for _ in range(ROUNDS if len(additive) else 0):
        vis = vis - fit_additive(fit, additive, fit.responses)
        fit = fitted(vis)
    root = np.sqrt(baseline.weights)
    templates = (
        mode * carrier
        for modes, carrier in ((systematics.modes, fit.sky), (additive, root))
        for mode in modes
    )
    return Leftover(baseline, baseline.weights, basis, fit.residual, root * fit.model), templates


def fit_additive(fit: ForegroundFit, modes: Complex, responses: Iterable[Complex]) -> Complex:
    """Return the sum of (mode, time, channel) `modes` that best fits what `fit` leaves.

    `responses` are those of other amplitudes, which may adjust.
    """
    root = np.sqrt(fit.weights)
    fields = [fit.unabsorbed(root * mode) for mode in modes]
    columns = np.array([*fields, *responses]).reshape(-1, root.size)
    gram = columns.conj() @ columns.T
    # The ridge keeps out combinations that the foregrounds, or other modes, nearly absorb.
    scale = np.maximum(gram.diagonal().real, fit.weights.mean())
    amplitudes = np.linalg.solve(
        gram + np.diag(1e-7 * scale), columns.conj() @ fit.residual.ravel()
    )
    return np.einsum("m,mtc->tc", amplitudes[: len(modes)], modes)
