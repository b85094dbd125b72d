"""Each piece of the linear algebra against dense matrices."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, stats

from hydra_mpi.likelihood import System
from hydra_mpi.model.model import BandpowerPrior
from tests.sampler.small import KINDS, Dense, normal, small_model, with_data

EVERY_MODEL = pytest.mark.parametrize(
    "model",
    [small_model(kind, flat) for kind in KINDS for flat in (False, True)]
    # These are large enough to go through LAPACK, and one has no foregrounds.
    + [small_model("shared", True, 5, 31), small_model("segments", True, 6, 14, smooth=0)],
)


def point(model, seed):
    rng = np.random.default_rng(seed)
    return normal(rng, 2), rng.uniform(0.3, 2, model.baseline.shape[1])


def test_every_way_through_the_algebra_is_covered():
    systems = {kind: System(small_model(kind)) for kind in KINDS}
    found = {kind: (type(s.eor).__name__, len(s.groups.leaders)) for kind, s in systems.items()}
    assert found == {
        "moving": ("Independent", 6),
        "shared": ("Independent", 2),
        "separable": ("Separable", 1),
        "coupled": ("Coupled", 6),
        "grouped": ("Coupled", 2),
        "chirped": ("Coupled", 6),
        "segments": ("Coupled", 6),
    }


@EVERY_MODEL
def test_marginal_likelihood(model):
    system, dense = System(model), Dense(model)
    points = [point(model, seed) for seed in range(3)]
    offsets = [system.given(*p).log_likelihood - dense.log_likelihood(*p) for p in points]
    assert np.ptp(offsets) < 1e-9


@EVERY_MODEL
def test_mean_gradient_and_curvature(model):
    dense, where = Dense(model), point(model, 1)
    mean, covariance, seen = dense.posterior(*where)
    found = System(model).given(*where)
    count = dense.eor.shape[1]
    np.testing.assert_allclose(found.mean.eor.ravel(), dense.eor @ mean[:count], atol=1e-10)
    np.testing.assert_allclose(found.mean.total.ravel(), dense.design @ mean, atol=1e-10)
    np.testing.assert_allclose(found.mean.amplitudes.ravel(), mean[count:], atol=1e-10)
    response = dense.modes * (dense.design @ mean)[:, None]
    weighted = dense.weights[:, None] * seen
    kernel = np.diag(dense.weights) - weighted @ covariance @ weighted.conj().T
    scatter = np.linalg.inv(np.linalg.inv(covariance)[count:, count:])
    variance = np.diag(dense.smooth @ scatter @ dense.smooth.conj().T)
    volume = dense.modes.conj().T @ (found.gain.ravel() * dense.weights * variance)
    gradient = response.conj().T @ kernel @ dense.vis - volume
    np.testing.assert_allclose(found.gradient, gradient, atol=1e-9)
    np.testing.assert_allclose(found.curvature, response.conj().T @ kernel @ response, atol=1e-9)


@pytest.mark.parametrize("kind", ["separable", "segments"])
def test_a_sketch_is_the_dense_curvature_of_its_sky_at_other_band_powers(kind):
    model = small_model(kind)
    dense, (systematics, bandpower), other = Dense(model), point(model, 1), point(model, 2)[1]
    anchor = System(model).given(systematics, bandpower)
    expected = dense_curvature(dense, systematics, other, anchor.mean.total)
    np.testing.assert_allclose(anchor.sketch().curvature(other), expected, atol=1e-9)
    assert not np.allclose(anchor.curvature, expected, rtol=0.01)


@pytest.mark.parametrize("flat", [False, True])
def test_a_sketch_of_evenly_weighted_times_keeps_a_few_patterns_and_the_curvature(flat):
    model, rng = (
        replace(small_model("separable", flat, 40), time_basis=None),
        np.random.default_rng(0),
    )
    sky = 300 * normal(rng, 40, 2) @ model.foregrounds.basis.T
    (systematics, bandpower), other = point(model, 1), point(model, 2)[1]
    model = with_data(model, Dense(model).observe(systematics, sky.ravel(), rng))
    anchor = System(model).given(systematics, bandpower)
    sketch = anchor.sketch()
    expected = dense_curvature(Dense(model), systematics, other, anchor.mean.total)
    assert len(sketch.couplings) <= 2
    assert np.abs(sketch.curvature(other) - expected).max() < 0.01 * np.abs(expected).max()
    assert np.abs(anchor.curvature - expected).max() > 0.05 * np.abs(expected).max()


def dense_curvature(dense, systematics, bandpower, sky):
    _, covariance, seen = dense.posterior(systematics, bandpower)
    response, weighted = dense.modes * sky.reshape(-1, 1), dense.weights[:, None] * seen
    kernel = np.diag(dense.weights) - weighted @ covariance @ weighted.conj().T
    return response.conj().T @ kernel @ response


class Impulses:
    """A generator whose normal draws are all zero but one, which reads off a linear map."""

    def __init__(self, place):
        self.place, self.used = place, 0

    def standard_normal(self, shape):
        values = np.zeros(shape)
        if 0 <= self.place - self.used < values.size:
            values.flat[self.place - self.used] = 1
        self.used += values.size
        return values


@EVERY_MODEL
def test_sky_draws_have_exactly_the_dense_covariance(model):
    dense, where = Dense(model), point(model, 2)
    conditional, counter = System(model).given(*where), Impulses(-1)

    def fields(sky):
        return np.concatenate([sky.eor.ravel(), sky.foreground.ravel()])

    centre = fields(conditional.draw(counter))
    root = np.array([fields(conditional.draw(Impulses(i))) - centre for i in range(counter.used)]).T
    both = np.block([[dense.eor, 0 * dense.smooth], [0 * dense.eor, dense.smooth]])
    mean, covariance, _ = dense.posterior(*where)
    np.testing.assert_allclose(centre, both @ mean, atol=1e-10)
    np.testing.assert_allclose(root @ root.conj().T, both @ covariance @ both.conj().T, atol=1e-10)
    np.testing.assert_allclose(root @ root.T, 0, atol=1e-10)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("channels", [7, 14])
def test_sweep_climbs_each_delay_given_the_newest_values_of_the_others(kind, channels):
    model = small_model(kind, True, times=5, channels=channels)
    dense, (systematics, bandpower), prior = Dense(model), point(model, 3), model.bandpower_prior
    system = System(model)
    swept = system.given(systematics, bandpower).swept(prior, None)
    for k in range(channels):

        def loss(value, k=k):
            trial = np.concatenate([swept.bandpower[:k], [value], bandpower[k + 1 :]])
            return -dense.log_likelihood(systematics, trial)

        best = optimize.minimize_scalar(loss, bounds=(prior.low[k], prior.high[k]))
        assert swept.bandpower[k] == pytest.approx(best.x, rel=1e-3)
    # The factors that the sweep leaves behind are those at the new band powers.
    fresh = system.given(systematics, swept.bandpower)
    assert swept.log_likelihood == pytest.approx(fresh.log_likelihood, abs=1e-10)
    np.testing.assert_allclose(swept.mean.total, fresh.mean.total, atol=1e-10)


@pytest.mark.parametrize("kind", ["moving", "segments"])
@pytest.mark.parametrize("log_uniform", [False, True])
def test_one_band_power_follows_its_dense_density_over_thirty_decades(kind, log_uniform):
    model = small_model(kind, True)
    dense, (systematics, bandpower), k = Dense(model), point(model, 4), 6
    low, high = bandpower.copy(), bandpower.copy()
    low[k], high[k] = 1e-26, 1e4
    prior = BandpowerPrior(low, high, np.full(len(low), log_uniform))
    grid = np.concatenate(
        [np.linspace(np.log(1e-26), -10, 20), np.linspace(-9.9, np.log(1e4), 300)]
    )
    logs = [
        dense.log_likelihood(systematics, np.where(low < high, np.exp(x), low))
        + (not log_uniform) * x
        for x in grid
    ]
    density = np.exp(logs - np.max(logs))
    cdf = np.concatenate([[0], np.cumsum(np.diff(grid) * (density[1:] + density[:-1]))])
    conditional, rng, draws = System(model).given(systematics, low), np.random.default_rng(0), []
    for _ in range(3000):
        conditional = conditional.swept(prior, rng)
        draws.append(np.log(conditional.bandpower[k]))
    levels = np.interp(draws[2::3], grid, cdf / cdf[-1])
    assert stats.kstest(levels, "uniform").pvalue > 1e-3


@pytest.mark.parametrize("kind", ["moving", "coupled"])
def test_foregrounds_a_million_times_brighter_change_nothing(kind):
    model = small_model(kind, True)
    systematics, bandpower = point(model, 5)
    faint = System(model).given(systematics, bandpower)
    glare = 1e6 * normal(np.random.default_rng(0), 6, 2) @ model.foregrounds.basis.T
    bright = System(with_data(model, model.baseline.vis + faint.gain * glare))
    found = bright.given(systematics, bandpower)
    assert found.log_likelihood == pytest.approx(faint.log_likelihood, abs=1e-7)
    np.testing.assert_allclose(found.mean.eor, faint.mean.eor, atol=1e-8)


@pytest.mark.parametrize("kind", ["moving", "coupled", "segments"])
def test_times_that_are_left_out_add_nothing(kind):
    model = small_model(kind, True)
    kept = np.array([True, False, True, True, False, False])
    baseline = model.baseline
    baseline = replace(
        baseline, vis=baseline.vis * kept[:, None], weights=baseline.weights * kept[:, None]
    )
    model = replace(model, baseline=baseline, informative=kept)
    system, dense, points = System(model), Dense(model), [point(model, seed) for seed in range(3)]
    assert system.samples == 3
    offsets = [system.given(*p).log_likelihood - dense.log_likelihood(*p) for p in points]
    assert np.ptp(offsets) < 1e-9


def test_a_band_power_far_above_the_noise_keeps_its_width():
    model, rng = small_model("shared", True, times=40, smooth=0), np.random.default_rng(0)
    tone = 1e8 * np.exp(2j * np.pi * rng.random((40, 1))) * np.ones(9)
    model = with_data(model, model.baseline.vis + tone)
    prior = replace(model.bandpower_prior, high=np.full(9, 1e20))
    conditional, draws = System(model).given(np.zeros(2, complex), prior.low), []
    for _ in range(520):
        conditional = conditional.swept(prior, rng)
        draws.append(conditional.bandpower[4])
    # The noise is nothing here, so this is the inverse gamma of 40 known amplitudes.
    assert stats.kstest(draws[20:], stats.invgamma(40, scale=40 * 9e16).cdf).pvalue > 1e-3
