"""The thermal error and the likelihood ratio, against the dense covariance of the data."""

import numpy as np
import pytest
from scipy.linalg import block_diag, null_space

from hydra_mpi.data import Baseline, Key
from hydra_mpi.fitting.kernel.basis import expand
from hydra_mpi.likelihood.detection import _Data, sensitivity
from hydra_mpi.model.kernel import Kernel
from hydra_mpi.model.model import BandpowerPrior, Foregrounds, Model, Systematics
from hydra_mpi.numerics import complex_normal, to_channel

TIMES, CHANNELS = 7, 10
BINS = {"each": np.arange(CHANNELS), "shared": abs(np.arange(CHANNELS) - 5) // 2}


def model_of(vis, weights, correlated, modes=2):
    times, channels = vis.shape
    axes = {"freq_Hz": 150e6 + 1e5 * np.arange(channels), "time_s": 100.0 * np.arange(times)}
    baseline = Baseline(key=Key(0, 1, "pI"), vis=vis * (weights > 0), weights=weights, **axes)
    basis = np.polynomial.legendre.legvander(np.linspace(-1, 1, channels), 3)[:, :modes] + 0j
    prior = BandpowerPrior(np.ones(channels), np.ones(channels), np.zeros(channels, bool))
    time_basis = expand(Kernel(100.0 * times / 3, 5e-4), baseline, 1e3, 2) if correlated else None
    none = Systematics(np.zeros((0, times, channels), complex), 1.0)
    return Model(baseline, np.ones(times, bool), Foregrounds(basis), none, prior, time_basis)


def dense(model, nuisance, bins):
    """Return the data, their noise and each bin's covariance, clear of the flat-prior fields."""
    used = model.baseline.weights.ravel() > 0
    flat = np.hstack(
        [np.kron(np.eye(TIMES), model.foregrounds.basis), nuisance.reshape(-1, used.size).T]
    )
    clear = null_space(flat[used].conj().T).conj().T
    in_time = np.eye(TIMES)
    if basis := model.time_basis:
        in_time = basis.phase * block_diag(*(segment.vectors for segment in basis.segments))
    waves = to_channel(np.eye(CHANNELS)).T
    roots = [clear @ np.kron(in_time, waves[:, bins == b])[used] for b in range(bins.max() + 1)]
    noise = clear / model.baseline.weights.ravel()[used] @ clear.conj().T
    return clear @ model.baseline.vis.ravel()[used], noise, [u @ u.conj().T for u in roots]


@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.parametrize(
    ("bins", "modes", "flagged"),
    [("each", 0, 0), ("each", 2, 0.15), ("shared", 3, 0.15), ("shared", 1, 0)],
)
def test_both_equal_dense_algebra(correlated, bins, modes, flagged):
    rng, bins, shape = np.random.default_rng(1), BINS[bins], (TIMES, CHANNELS)
    weights = 2.0 * (rng.random(shape) >= flagged)
    model = model_of(1e5 + 3 * complex_normal(rng, shape), weights, correlated)
    nuisance = complex_normal(rng, (modes, *shape))
    data, noise, signals = dense(model, nuisance, bins)

    def log_likelihood(bandpower):
        covariance = noise + np.tensordot(bandpower, signals, 1)
        return (
            -(data.conj() @ np.linalg.solve(covariance, data)).real
            - np.linalg.slogdet(covariance)[1]
        )

    seen = np.unique(bins[bins != bins[5]])  # The foregrounds take all of delay 0.
    fisher = [np.trace(np.linalg.matrix_power(np.linalg.solve(noise, s), 2)).real for s in signals]
    found = sensitivity(model, nuisance, bins).noise
    assert found[seen] == pytest.approx(np.array(fisher)[seen] ** -0.5, rel=1e-6)

    bandpower = rng.uniform(-1, 3, len(signals)).clip(0)
    parts = _Data(model, nuisance, bins).at(bandpower)
    for b in seen:
        raised, without = (np.where(np.arange(len(signals)) == b, p, bandpower) for p in (5, 0))
        expected = log_likelihood(raised) - log_likelihood(without)
        assert parts[b].log_ratio(bandpower[b], np.array([5.0])) == pytest.approx(
            expected, abs=1e-3
        )


def test_white_noise_has_the_textbook_error():
    model = model_of(np.ones((25, 8), complex), np.full((25, 8), 1 / 3), False, modes=0)
    found = sensitivity(model, np.zeros((0, 25, 8), complex), np.arange(8))
    assert found.noise == pytest.approx(3 / 5)


@pytest.mark.parametrize("correlated", [False, True])
def test_noise_is_not_detected_even_where_flags_spread_a_bright_delay(correlated):
    rng, shape, found = np.random.default_rng(2), (20, 48), []
    none = np.zeros((0, *shape), complex)
    for _ in range(12):
        weights = (rng.random(shape) > 0.1) * (rng.random(48) > 0.1) * 1.0
        model = model_of(np.ones(shape, complex), weights, correlated)
        in_time = complex_normal(rng, (20, 1))
        if basis := model.time_basis:
            vectors = block_diag(*(segment.vectors for segment in basis.segments))
            in_time = basis.phase * (vectors @ in_time[: vectors.shape[1]])
        vis = complex_normal(rng, shape) + 300 * in_time * to_channel(np.eye(48)[35])
        found.append(sensitivity(model_of(vis, weights, correlated), none, np.arange(48))[1] > 3)
    assert np.array(found)[:, 35].all()
    assert np.delete(found, 35, axis=1).mean() <= 0.01
