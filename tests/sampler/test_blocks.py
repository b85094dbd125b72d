"""The `blocks` solver, against Geweke's test and against dense algebra."""

from dataclasses import replace

import numpy as np
import pytest

from hydra_mpi.likelihood import block_system
from hydra_mpi.likelihood.blockwise import conditional, foregrounds
from hydra_mpi.sampler.proposal import ComplexNormal, log_target
from hydra_mpi.sampler.steps import SCHEMES, choose_steps
from tests.sampler.small import (
    Dense,
    normal,
    small_model,
    with_bins,
    with_blocks,
    with_data,
    with_harsh_weights,
    without_modes,
)
from tests.sampler.test_joint import LIMIT, worst_score

EXTRAS = {"modes": (), "bins": (with_bins,), "plain": (without_modes,)}


def score(kind, extra="modes", spread=1.0, **settings):
    extras = (with_harsh_weights, *EXTRAS[extra], with_blocks)
    steps = choose_steps("blocks", ["systematics"] if extra == "plain" else [])
    return worst_score(kind, steps, extras=extras, spread=spread, **settings)


@pytest.mark.parametrize(("kind", "extra"), [("moving", "modes"), ("segments", "bins")])
def test_it_keeps_the_joint_distribution(kind, extra):
    assert score(kind, extra, chains=250) < LIMIT


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "extra"), [("moving", "bins"), ("chirped", "modes"), ("segments", "plain")]
)
def test_long_chains_keep_the_joint_distribution(kind, extra):
    assert score(kind, extra, chains=800, length=5) < LIMIT


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["gibbs", "collapsed"])
@pytest.mark.parametrize("kind", ["moving", "chirped"])
def test_the_dense_solver_keeps_it_under_the_same_weights(kind, scheme):
    assert worst_score(kind, SCHEMES[scheme], extras=[with_harsh_weights]) < LIMIT


@pytest.mark.slow
def test_forgotten_imputed_noise_is_caught(monkeypatch):
    monkeypatch.setattr(conditional, "imputed_noise", lambda missing, rng: 0 * missing)
    assert score("moving", chains=700) > LIMIT


@pytest.mark.slow
def test_a_forgotten_reverse_density_is_caught(monkeypatch):
    """Under a narrow prior most moves of `b` are accepted, which gives the test its power."""
    assert score("moving", spread=0.3, chains=500) < LIMIT
    monkeypatch.setattr(ComplexNormal, "log_density", lambda self, point: 0.0)
    assert score("moving", spread=0.3, chains=200) > LIMIT


def flat_model(kind):
    """Under the flat prior, with bright foregrounds and a time that is left out."""
    model, rng = with_harsh_weights(small_model(kind, flat=True)), np.random.default_rng(3)
    sky = 1e6 * normal(rng, 6, 2) @ model.foregrounds.basis.T + normal(rng, 6, 9)
    model = with_blocks(replace(model, informative=model.baseline.weights.any(axis=1)))
    return with_data(model, Dense(model).observe(np.array([1, 1j]), sky.ravel(), rng))


@pytest.mark.parametrize(("kind", "condition"), [("moving", 1e4), ("chirped", 1.5)])
def test_the_sky_has_the_dense_mean_and_variance(kind, condition, monkeypatch):
    monkeypatch.setattr(foregrounds, "WORST_CONDITION", condition)
    model, rng = flat_model(kind), np.random.default_rng(0)
    bandpower, systematics = model.bandpower_prior.high, np.array([1, 1j])
    model = replace(model, bandpower_prior=replace(model.bandpower_prior, low=bandpower))
    system, dense = block_system(model), Dense(model)
    assert (len(system.foregrounds.apart) > 1) == (condition < 2)
    point, skies = system.given(systematics, bandpower), []
    for _ in range(1550):
        skies.append(point.draw(rng))
        point = point.swept_from(skies[-1], rng)
    mean, covariance, _ = dense.posterior(systematics, bandpower)
    found = np.array([sky.total.ravel() for sky in skies[50:]]) - dense.design @ mean
    found /= np.sqrt((dense.design @ covariance @ dense.design.conj().T).diagonal().real + 1e-30)
    for moment in (found.real, found.imag, abs(found) ** 2 - 1):
        batches = moment.reshape(25, 60, -1).mean(axis=1)
        assert (abs(batches.mean(axis=0)) < 5.5 * batches.std(axis=0, ddof=1) / 5).all()


@pytest.mark.parametrize("kind", ["moving", "segments"])
def test_the_gradient_is_that_of_the_density_with_the_eor_following(kind):
    model, rng = with_blocks(small_model(kind, prior_std=1e9)), np.random.default_rng(0)
    system = block_system(model)
    point = system.given(normal(rng, 2), model.bandpower_prior.high)
    point = point.swept_from(point.draw(rng), rng)
    step = 1e-6 * normal(rng, 2)
    ahead, behind = (point.with_systematics(point.systematics + one) for one in (step, -step))
    rise = log_target(ahead) - log_target(behind)
    assert rise == pytest.approx(4 * np.vdot(step, point.gradient).real, rel=1e-5)
    back = ahead.with_systematics(point.systematics)
    np.testing.assert_allclose(back.coefficients, point.coefficients, atol=1e-12)
