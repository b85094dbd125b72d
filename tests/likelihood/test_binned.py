"""Band powers in bins, against dense matrices."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, stats

from hydra_mpi.likelihood import dense_system
from tests.sampler.small import KINDS, Dense, normal, small_model, with_bins, with_crosstalk


def point(model, seed):
    rng, bins = np.random.default_rng(seed), model.bandpower_prior.bin_of_delay
    return normal(rng, 2), rng.uniform(0.3, 2, len(bins))[bins]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("channels", [3, 14])
def test_a_sweep_climbs_each_bin_given_the_newest_values_of_the_others(kind, channels):
    model = with_bins(small_model(kind, True, times=5, channels=channels, smooth=1))
    dense, (systematics, bandpower), prior = Dense(model), point(model, 3), model.bandpower_prior
    swept = dense_system(model).given(systematics, bandpower).swept(prior, None).bandpower
    for number, delay in enumerate(prior.first_delays):

        def loss(value, number=number):
            others = np.where(prior.bins < number, swept, bandpower)
            return -dense.log_likelihood(systematics, np.where(prior.bins == number, value, others))

        best = optimize.minimize_scalar(loss, bounds=(prior.low[delay], prior.high[delay]))
        assert swept[prior.bins == number] == pytest.approx(best.x, rel=1e-3)


@pytest.mark.parametrize(
    ("kind", "log_uniform", "crosstalk"),
    [
        ("shared", False, False),
        pytest.param("segments", True, False, marks=pytest.mark.slow),
        pytest.param("separable", False, True, marks=pytest.mark.slow),
    ],
)
def test_one_bin_follows_its_dense_density_over_twenty_decades(kind, log_uniform, crosstalk):
    model = with_bins(small_model(kind, True))
    model = with_crosstalk(model) if crosstalk else model
    dense, (systematics, bandpower) = Dense(model), point(model, 4)
    free = model.bandpower_prior.bins == 1
    low, high = np.where(free, 1e-16, bandpower), np.where(free, 1e4, bandpower)
    prior = replace(model.bandpower_prior, low=low, high=high, log_uniform=free & log_uniform)
    grid = np.r_[np.linspace(np.log(1e-16), -10, 20), np.linspace(-9.9, np.log(1e4), 300)]
    logs = [dense.log_likelihood(systematics, np.where(free, np.exp(x), low)) for x in grid]
    density = np.exp(logs - np.max(logs) + (not log_uniform) * grid)
    cdf = np.r_[0, np.cumsum(np.diff(grid) * (density[1:] + density[:-1]))]
    conditional, rng, draws = (
        dense_system(model).given(systematics, low),
        np.random.default_rng(0),
        [],
    )
    for _ in range(1000):
        conditional = conditional.swept(prior, rng)
        draws.append(np.log(conditional.bandpower[free][0]))
    assert stats.kstest(np.interp(draws[2::2], grid, cdf / cdf[-1]), "uniform").pvalue > 1e-3
