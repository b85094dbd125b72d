"""`systematics.crosstalk`, from the config to the posterior and the exports."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.problems import correlation_times
from hydra_mpi.config.values import validate
from hydra_mpi.export import hydra_pspec, uvh5
from hydra_mpi.model.saving import load_model, save_model
from hydra_mpi.sampler import Chain
from hydra_mpi.search.modelling import build_model
from tests.fitting.systematics.synthetic import observe, tone
from tests.fitting.test_bins import BIN_OF_DELAY, BINNED, sample

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")

LISTED = {"crosstalk": {"delay_ns": [1400, 1800]}}
SIGNAL = tone(30, 1510) + tone(20j, 1777)


def with_signal(baseline, signal=SIGNAL):
    return replace(baseline, vis=baseline.vis + signal * (baseline.weights > 0))


@pytest.mark.parametrize("time_model", ["independent", "correlated"])
@pytest.mark.parametrize(
    "sampler", [{}, {"scheme": "gibbs"}, {"scheme": "map"}, {"fixed": {"sky": True}}], ids=str
)
def test_every_scheme_measures_cross_talk_beside_a_reflection(time_model, sampler):
    gain = 1 + tone(0.02, -830)
    systematics = LISTED | {"reflections": {"antenna": 1, "delay_ns": 830, "width_ns": 0}}
    posterior = sample(
        with_signal(observe(gain, eor=0.0, flagged=0)),
        sampler=sampler,
        eor=BINNED | {"time_model": time_model},
        systematics=systematics,
    )
    assert posterior.chisq.mean() == pytest.approx(1, abs=0.3)
    assert np.std(posterior.crosstalk_mean - SIGNAL) < 0.5
    assert np.std(posterior.gain_mean - gain) < 1e-3
    assert posterior.median[BIN_OF_DELAY == 2].max() < 1


def test_bright_cross_talk_leaves_a_limit_that_is_wider_but_not_biased():
    # On a north–south baseline the sky is nearly as steady as the cross-talk.
    clean = replace(observe(eor=0.0, flagged=0), uvw_m=np.array([0, 14.6, 0]))
    there = np.flatnonzero(BIN_OF_DELAY == 2)[0]
    touched = with_signal(clean, 1000 * SIGNAL)
    both = {"crosstalk": [{"delay_ns": [1300, 1950]}, {"delay_ns": [-1950, -1300]}]}
    posterior = sample(touched, 120, eor=BINNED, systematics=both)
    plain = sample(clean, 120, eor=BINNED).upper_limit[there]
    assert 1.5 * plain < posterior.upper_limit[there] < 30 * plain
    assert sample(touched, eor=BINNED).median[there] > 1000 * plain
    assert not posterior.detected.any()
    assert correlation_times(np.log(posterior.bandpower[0])).max() < 4
    errors = abs(posterior.crosstalk_mean - 1000 * SIGNAL) / posterior.crosstalk_std
    assert 0.3 < np.sqrt(np.mean(errors**2)) < 2


def test_a_given_sky_is_fitted_with_the_cross_talk(tmp_path):
    sky = observe(eor=0.0, flagged=0).vis
    np.savez(tmp_path / "sky.npz", eor=0 * sky, foregrounds=sky)
    gain = 1 + tone(0.02, 1600)
    posterior = sample(
        replace(observe(flagged=0), vis=gain * sky + SIGNAL),
        sampler={"scheme": "map", "fixed": {"sky": str(tmp_path / "sky.npz")}},
        systematics=LISTED | {"reflections": {"antenna": 0, "delay_ns": 1600, "width_ns": 0}},
    )
    np.testing.assert_allclose(posterior.gain_mean, gain, atol=1e-5)
    np.testing.assert_allclose(posterior.crosstalk_mean, SIGNAL, atol=0.02)


def test_exports_take_the_cross_talk_off():
    clean = observe(eor=0.0)
    posterior = sample(with_signal(clean), eor=BINNED, systematics=LISTED, fields_every=5)
    seen = clean.weights > 0
    assert np.std((uvh5.restore(posterior)[0] - clean.vis)[seen]) < 0.5
    per_draw = hydra_pspec._chisq(posterior).sum(axis=(1, 2)) / seen.sum()
    np.testing.assert_allclose(per_draw, posterior.chisq[0, ::5])


@pytest.mark.slow
def test_a_range_over_every_delay_is_a_notch_and_is_noted():
    notch = {"crosstalk": {"delay_ns": [-2500, 2500]}}
    posterior = sample(with_signal(observe(eor=0.0)), eor=BINNED, systematics=notch)
    assert posterior.chisq.mean() == pytest.approx(1, abs=0.15)
    assert posterior.median[BIN_OF_DELAY > 0].max() < 1
    assert any("reaches the foregrounds' delays" in text for text in posterior.notices)


def test_listed_cross_talk_that_outshines_the_sky_does_not_pass_for_its_drift():
    near = observe(eor=0.0)
    far = replace(near, uvw_m=np.array([100.0, 0, 0]), vis=near.vis * tone(1, 0, -2.9))
    config = validate({"eor": BINNED, "systematics": LISTED})
    assert not build_model(with_signal(far, 300 * SIGNAL), config).record.notices


def test_the_search_does_not_take_listed_cross_talk_for_reflections():
    config = validate({"systematics": LISTED | {"find": True}})
    assert not len(build_model(with_signal(observe(eor=0.0)), config).systematics.modes)


@pytest.mark.parametrize("sampler", [{}, {"scheme": "gibbs"}, {"fixed": {"sky": True}}], ids=str)
def test_a_chain_goes_on_bit_for_bit_under_its_saved_model(sampler):
    config = validate(
        {
            "eor": BINNED,
            "systematics": LISTED | {"modes": [5, 0]},
            "sampler": {"seed": 1, "burn_in": 1} | sampler,
        }
    )
    model = build_model(with_signal(observe(flagged=0)), config)
    chain = Chain(model, config, 0)
    for _ in range(3):
        chain.advance()
    resumed = Chain(load_model(save_model(model)), config, 0, chain.snapshot())
    np.testing.assert_equal(resumed.advance(), chain.advance())


def test_the_block_solver_agrees_with_the_dense_one_and_resumes():
    baseline, quartiles = with_signal(observe(eor=0.0), 100 * SIGNAL), []
    for solver in ("dense", "blocks"):
        sampler = {"seed": 1, "burn_in": 0, "solver": solver}
        config = validate({"eor": BINNED, "systematics": LISTED, "sampler": sampler})
        model = build_model(baseline, config)
        assert model.record.facts["solver"] == solver
        chain = Chain(model, config, 0)
        draws = [chain.advance()["bandpower"] for _ in range(80)]
        quartiles.append(np.quantile(draws, 0.75, axis=0)[BIN_OF_DELAY > 0])
    np.testing.assert_allclose(*np.log(quartiles), atol=0.6)
    resumed = Chain(load_model(save_model(model)), config, 0, chain.snapshot())
    np.testing.assert_equal(resumed.advance(), chain.advance())
