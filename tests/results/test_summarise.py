import pickle

import numpy as np
import pytest

from hydra_mpi.checks.baseline import judged
from hydra_mpi.errors import UnusableBaseline
from hydra_mpi.notices import Notice, Severity
from hydra_mpi.results import ChainDraws
from hydra_mpi.results.baseline.summarise import summarise
from tests.results.made_up import (
    CHANNELS,
    TIMES,
    configure,
    make_chain,
    make_posterior,
    make_record,
    noise,
)

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def test_good_chains_give_their_draws_and_quantiles_and_no_warning():
    record = make_record()
    chains = [make_chain(record, 300, seed) for seed in range(3)]
    posterior = pickle.loads(pickle.dumps(judged(summarise(record, chains, configure()))))
    assert posterior.warnings == posterior.notices == ()
    assert posterior.key == (0, 1, "pI")
    assert posterior.systematics.shape == (3, 300, 1)
    assert np.array_equal(posterior.bandpower[2], chains[2].draws["bandpower"])
    for level in (0.025, 0.3, 0.95):
        below = posterior.bandpower < posterior.quantile(level)
        assert below.mean(axis=(0, 1)) == pytest.approx(level, abs=1 / 900)
    assert np.array_equal(posterior.upper_limit, posterior.quantile(0.95))
    assert (posterior.systematics.imag < posterior.systematics_quantiles[3].imag).mean() == 0.5
    assert posterior.acceptance == 0.5
    with pytest.raises(ValueError, match="read-only"):
        posterior.bandpower[0] = 0


def test_fields_are_pooled_as_if_all_draws_were_kept():
    rng, record = np.random.default_rng(1), make_record()
    fields = [1e6 + shift + noise(rng, n, TIMES, CHANNELS) for n, shift in ((20, 0), (30, 2j))]
    for field in fields:
        field[:, 3] = np.nan
    chains = [make_chain(record, len(field), fields=field) for field in fields]
    posterior = judged(summarise(record, chains, configure()))
    together = np.concatenate(fields)
    np.testing.assert_allclose(posterior.foreground_mean, together.mean(axis=0), rtol=1e-14)
    np.testing.assert_allclose(posterior.foreground_std, together.std(axis=0, ddof=1), rtol=1e-8)
    assert np.isnan(posterior.sky_mean).any(axis=1).sum() == 1


def test_unequal_chains_are_cut_to_one_length_and_stubs_left_out():
    config = configure(output={"fields_every": 100})
    record = make_record(config)
    chains = [make_chain(record, n, seed=n, fields_every=100) for n in (400, 5, 250)]
    posterior = judged(summarise(record, [*chains, ChainDraws({}, {})], config))
    assert posterior.bandpower.shape == (2, 250, CHANNELS)
    assert list(posterior.field_draws) == [0, 100, 200]
    assert np.array_equal(posterior.eor[0], chains[0].draws["eor"][:3])
    assert "first 250 draws of 2 of the 4" in posterior.notices[0]
    assert posterior.warnings == ()
    with pytest.raises(UnusableBaseline, match="no chain has a draw"):
        judged(summarise(record, [make_chain(record, 0)], config))


def test_one_chain_with_no_systematics():
    config = configure(systematics={})
    record = make_record(config)
    posterior = judged(summarise(record, [make_chain(record, 600)], config))
    assert posterior.systematics.shape == (1, 600, 0)
    assert posterior.eor.shape == (1, 0, TIMES, CHANNELS)
    assert np.isfinite(posterior.rhat).all()
    assert posterior.warnings == ()


def test_the_peak_alone_gives_no_limits_and_no_warning():
    config = configure(sampler={"scheme": "map"})
    record = make_record(config)
    posterior = judged(summarise(record, [make_chain(record, 1, chisq=0.3)], config))
    assert np.array_equal(posterior.median, posterior.bandpower[0, 0])
    for unknown in (posterior.upper_limit_mK2, posterior.quantile(0.9), posterior.eor_std):
        assert np.isnan(unknown).all()
    assert posterior.warnings == ()


@pytest.mark.parametrize("held", ["bandpower", "systematics"])
def test_what_is_held_is_not_judged(held):
    def warnings_with(fixed):
        config = configure(sampler={"fixed": fixed})
        record = make_record(config)
        chains = [make_chain(record, 200, seed) for seed in range(2)]
        for chain in chains:
            chain.draws[held][:] = 5e5
        return judged(summarise(record, chains, config)).warnings

    assert warnings_with({held: True}) == ()
    assert "not converged" in warnings_with({})[0]


@pytest.mark.parametrize(
    ("chain", "words"),
    [
        ({"length": 5}, "too short"),
        ({"length": 30}, "not converged"),
        ({"chisq": 1.5}, "too low"),
        ({"chisq": 0.5}, "too high"),
        ({"level": 1e4}, "7 of the 7 delays outside the foregrounds are prior-limited"),
    ],
)
def test_each_fault_gets_its_own_warning(chain, words):
    (warning,) = make_posterior(**chain).warnings
    assert words in warning


@pytest.mark.parametrize("spread", [0.01, 0.1])
def test_a_gain_that_the_data_leave_loose_is_warned_of(spread):
    record = make_record()
    fields = 1 + spread * noise(np.random.default_rng(0), 600, *record.arrays["vis"].shape)
    posterior = judged(summarise(record, [make_chain(record, 600, fields=fields)], configure()))
    assert ["uncertain by 10%" in text for text in posterior.warnings] == [True] * (spread > 0.03)


def test_prior_limited_follows_each_bins_own_bound():
    by_delay = [{"delay_index": [1, 1], "bounds": [1e-6, 100]}]
    by_delay += [{"delay_index": [2, 2], "bounds": [1e-6, 300]}]
    eor = {"time_model": "independent", "bounds": [1e-6, 1e6], "by_delay": by_delay}
    posterior = make_posterior(configure(eor=eor))
    assert list(np.flatnonzero(posterior.prior_limited)) == [CHANNELS // 2 + 1]


def test_a_notice_marked_as_a_warning_becomes_one():
    posterior = make_posterior(
        notices=["Mind this.", Notice("kernel", Severity.TOO_LOW, "The kernel is wrong.")]
    )
    assert posterior.notices == ("Mind this.",)
    assert posterior.warnings == ("The kernel is wrong.",)
