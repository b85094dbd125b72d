"""The paper's conditional draws, each against an independent calculation."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from hydra_mpi.likelihood import System
from hydra_mpi.sampler.proposal import ComplexNormal, Precision
from hydra_mpi.sampler.state import State
from hydra_mpi.sampler.steps import draw_bandpowers, move_bandpowers
from hydra_mpi.sampler.steps.draw_bandpowers import truncated_inverse_gamma
from hydra_mpi.sampler.steps.draw_systematics import systematics_given_sky
from tests.sampler.small import Dense, normal, small_model, with_data


def levels(draws, alpha, beta):
    """The CDF at each draw, by quadrature over the draws' own range and a margin."""

    def cdf(low, high):
        logs = np.log(draws)
        margin = 3 * np.ptp(logs)
        with np.errstate(divide="ignore"):
            ends = max(np.log(low), logs.min() - margin), min(np.log(high), logs.max() + margin)
        grid = np.linspace(*ends, 200_001)
        density = -alpha * grid - beta * np.exp(-grid)
        density = np.exp(density - density.max())
        area = np.concatenate([[0], np.cumsum(density[1:] + density[:-1])])
        return np.interp(logs, grid, area / area[-1])

    return cdf


@pytest.mark.parametrize(
    ("alpha", "beta", "low", "high"),
    [
        (79, 0.4, 1e-7, 0.1),
        (3, 2.0, 0.5, 0.9),
        (1, 2.0, 0, np.inf),
        (79, 30.0, 1e-7, 0.1),  # Nearly all the mass is above the bounds,
        (79, 1e6, 1e-7, 0.1),  # so much that the rest underflows,
        (79, 1e-6, 1e-7, 0.1),  # or below them,
        (500, 1e-12, 1e-7, 0.1),  # likewise.
        (0, 1.0, 1e-3, 1e3),  # One time, under the uniform prior.
        (0, 1e-8, 0, 1.0),
        (0, 1e5, 0, 1.0),
        (5, 5.0, 1.0, 1.0 + 1e-8),
    ],
)
def test_truncated_inverse_gamma(alpha, beta, low, high):
    arguments = (np.full(4000, float(value)) for value in (alpha, beta, low, high))
    draws = truncated_inverse_gamma(*arguments, np.random.default_rng(0))
    assert ((draws >= low) & (draws <= high)).all()
    assert stats.kstest(levels(draws, alpha, beta)(low, high), "uniform").pvalue > 1e-3


def test_that_check_tells_one_shape_from_the_next():
    arguments = (np.full(4000, value) for value in (6.0, 2.0, 1e-3, 1e3))
    draws = truncated_inverse_gamma(*arguments, np.random.default_rng(0))
    assert stats.kstest(levels(draws, 5, 2.0)(1e-3, 1e3), "uniform").pvalue < 1e-10


@pytest.mark.parametrize("kind", ["moving", "segments"])
def test_band_powers_given_the_eor(kind):
    model, rng = small_model(kind), np.random.default_rng(0)
    dense, prior = Dense(model), model.bandpower_prior
    conditional = System(model).given(np.zeros(2, complex), prior.high)
    state = State(conditional, conditional.draw(rng))
    coefficients = np.linalg.lstsq(dense.eor, state.sky.eor.ravel())[0].reshape(dense.rows, -1)
    beta = (np.abs(coefficients) ** 2).sum(axis=0)
    draws = np.array([draw_bandpowers(model, state, rng).bandpower for _ in range(500)])
    alpha = np.where(prior.log_uniform, dense.rows, dense.rows - 1)
    found = [levels(draws[:, k], alpha[k], beta[k])(prior.low[k], prior.high[k]) for k in range(9)]
    assert stats.kstest(np.concatenate(found), "uniform").pvalue > 1e-3


def test_systematics_given_the_sky():
    model = small_model("moving")
    dense, sky = Dense(model), 3 * normal(np.random.default_rng(1), 6, 9)
    # The same as a least-squares fit, with the prior as two more rows.
    root = np.sqrt(dense.weights)
    design = np.vstack([(root * sky.ravel())[:, None] * dense.modes, np.eye(2) / 0.8])
    mean = np.linalg.lstsq(design, np.append(root * (dense.vis - sky.ravel()), [0, 0]))[0]
    found = systematics_given_sky(model, sky)
    np.testing.assert_allclose(found.mean, mean, atol=1e-12)
    precision = found.precision.vectors * found.precision.values @ found.precision.vectors.conj().T
    np.testing.assert_allclose(precision, design.conj().T @ design, atol=1e-12)


def test_a_degenerate_combination_keeps_its_prior_under_a_bright_sky():
    model = small_model("moving", prior_std=100)
    twins = replace(model.systematics, modes=model.systematics.modes[[0, 0]])
    sky = 1e8 * normal(np.random.default_rng(1), 6, 9)
    model = with_data(replace(model, systematics=twins), model.baseline.vis + sky)
    found = systematics_given_sky(model, sky)
    assert found.precision.values.min() == pytest.approx(1e-4)
    assert abs(found.mean[0] - found.mean[1]) < 1


def test_gaussian_draws_and_density_are_those_of_its_real_form():
    rng = np.random.default_rng(2)
    root, mean = normal(rng, 3, 3), normal(rng, 3)
    gaussian = ComplexNormal(mean, Precision.of(root @ root.conj().T, 2.0))
    covariance = np.linalg.inv(root @ root.conj().T + np.eye(3) / 4) / 2
    real = np.block([[covariance.real, -covariance.imag], [covariance.imag, covariance.real]])
    reference = stats.multivariate_normal(np.append(mean.real, mean.imag), real)
    draws = np.array([gaussian.draw(rng) for _ in range(4000)])
    expected = reference.logpdf(np.hstack([draws.real, draws.imag]))
    found = [gaussian.log_density(draw) - 3 * np.log(np.pi) for draw in draws]
    np.testing.assert_allclose(found, expected, atol=1e-9)
    distances = 2 * (reference.logpdf(reference.mean) - expected)
    assert stats.kstest(distances, stats.chi2(6).cdf).pvalue > 1e-3


def test_no_step_can_condition_on_the_sky_from_before_a_marginal_move():
    model, rng = small_model("moving"), np.random.default_rng(0)
    conditional = System(model).given(np.zeros(2, complex), model.bandpower_prior.high)
    moved = move_bandpowers(model, State(conditional, conditional.draw(rng)), rng)
    with pytest.raises(RuntimeError, match="drawn again"):
        draw_bandpowers(model, moved, rng)


def test_the_divergence_between_precisions_is_that_of_their_matrices():
    rng = np.random.default_rng(0)
    first, second = (root @ root.conj().T for root in normal(rng, 2, 3, 3))
    ratio = np.linalg.solve(first + np.eye(3), second + np.eye(3))
    expected = np.trace(ratio).real - 3 - np.linalg.slogdet(ratio)[1]
    assert Precision.of(first, 1).divergence(Precision.of(second, 1)) == pytest.approx(expected)
