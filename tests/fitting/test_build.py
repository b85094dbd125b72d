from dataclasses import replace

import numpy as np
import pytest

from hydra_mpi.config.values import validate
from hydra_mpi.data import Baseline, Key, Layout
from hydra_mpi.errors import InputError, UnusableBaseline
from hydra_mpi.fitting import check_model
from hydra_mpi.sampler import Chain
from hydra_mpi.search.modelling import build_model


def baseline(times=8, channels=41, length_m=30.0, variance=0.01):
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(times, channels, 2)).view(complex)[..., 0] * np.sqrt(variance / 2)
    return Baseline(
        key=Key(3, 7, "pI"),
        freq_Hz=150e6 + 2e5 * np.arange(channels),
        time_s=20.0 * np.arange(times),
        uvw_m=np.array([length_m, 0, 0]),
        latitude_deg=-30.7,
        dish_diameter_m=14.0,
        vis=1e3 + noise,
        weights=np.full((times, channels), 1 / variance),
    )


def settings(folder=None, **sections):
    sections["eor"] = {"time_model": "independent", **sections.get("eor", {})}
    sections["sampler"] = {"seed": 0, "burn_in": 0, **sections.get("sampler", {})}
    return validate(sections, folder)


def flagged(data, where):
    keep = np.ones(data.shape, bool)
    keep[where] = False
    return replace(data, vis=data.vis * keep, weights=data.weights * keep)


def test_dpss_modes_are_the_eigenvectors_of_the_horizon_window():
    data = baseline()
    basis = build_model(data, settings()).foregrounds.basis
    reach_s = 30 / 299792458 + 100e-9
    lags = np.subtract.outer(data.freq_Hz, data.freq_Hz)
    values, vectors = np.linalg.eigh(2 * reach_s * 2e5 * np.sinc(2 * reach_s * lags))
    expected = vectors[:, values > 1e-9]
    assert basis.shape == expected.shape
    np.testing.assert_allclose(basis @ basis.conj().T, expected @ expected.T, atol=1e-5)


def test_legendre_modes_and_the_bins_that_they_dominate():
    model = build_model(baseline(), settings(foregrounds={"basis": "legendre", "modes": 3}))
    x = np.linspace(-1, 1, 41)
    np.testing.assert_allclose(model.foregrounds.basis.T, [x**0, x, 1.5 * x**2 - 0.5], atol=1e-14)
    assert np.flatnonzero(model.record.arrays["foreground_dominated"]).tolist() == [19, 20, 21]


def test_the_users_modes_and_their_prior(tmp_path):
    modes = np.exp(2j * np.pi * np.outer(np.arange(41), [0, 5, 9]) / 41)
    np.save(tmp_path / "3-7.npy", modes)
    np.save(tmp_path / "prior.npy", [[4, 1j], [-1j, 9]])
    section = {"basis": "{ant1}-{ant2}.npy", "modes": 2, "prior_covariance": "prior.npy"}
    model = build_model(baseline(), settings(tmp_path, foregrounds=section))
    np.testing.assert_array_equal(model.foregrounds.basis, modes[:, :2])
    np.testing.assert_allclose(np.linalg.inv(model.foregrounds.precision), [[4, 1j], [-1j, 9]])
    assert np.flatnonzero(model.record.arrays["foreground_dominated"]).tolist() == [20, 25]
    scaled = build_model(baseline(), settings(foregrounds={"modes": 2, "prior_std": [2, 5]}))
    np.testing.assert_allclose(scaled.foregrounds.precision, np.diag([1 / 4, 1 / 25]))


def test_default_bounds_follow_the_noise_and_the_power_outside_the_foregrounds():
    data = baseline()
    tone = 3 * np.exp(2j * np.pi * 15 * np.arange(41) / 41)
    prior = build_model(replace(data, vis=data.vis + tone), settings()).bandpower_prior
    np.testing.assert_allclose(prior.low, 1e-8)
    assert prior.high[35] == pytest.approx(1e4 * 9 * 41, rel=0.1)
    assert prior.high[20] == pytest.approx(1e4 * 0.01)


def test_priors_by_delay():
    entries = [
        {"delay_index": [-1, 2], "prior": "log-uniform", "bounds": [1, 2]},
        {"delay_ns": [200, 400], "bounds": [3, 4]},
    ]
    prior = build_model(baseline(), settings(eor={"by_delay": entries})).bandpower_prior
    assert prior.low[18:25] == pytest.approx([1e-8, 1, 1, 1, 3, 3, 1e-8])
    assert np.flatnonzero(prior.log_uniform).tolist() == [19, 20, 21, 22]


@pytest.mark.parametrize("time_model", ["independent", "correlated"])
@pytest.mark.parametrize("scheme", ["collapsed", "gibbs", "map"])
def test_a_time_with_too_few_channels_is_left_out_and_a_dead_channel_in_painted(time_model, scheme):
    config = settings(eor={"time_model": time_model}, sampler={"scheme": scheme})
    model = build_model(flagged(flagged(baseline(), np.s_[2, 3:]), np.s_[:, 17]), config)
    chain = Chain(model, config, 0)
    chain.advance()
    sky = chain.snapshot()["moments_sky_mean"]
    assert np.isnan(sky[2]).all()
    np.testing.assert_allclose(np.delete(sky, 2, axis=0), 1e3, atol=2)
    assert any("left out" in notice.text for notice in model.record.notices)


@pytest.mark.parametrize("time_model", ["independent", "correlated"])
@pytest.mark.parametrize("scheme", ["collapsed", "gibbs"])
@pytest.mark.parametrize(
    ("data", "sections"),
    [
        (baseline(times=1), {}),
        (
            baseline(variance=1e-8),
            {"foregrounds": {"basis": "legendre"}, "eor": {"bounds": [1e-30, 1e10]}},
        ),
        (flagged(baseline(), np.s_[:, :18]), {}),
        (
            baseline(),
            {
                "foregrounds": {"modes": 2},
                "eor": {"by_delay": {"delay_index": [3, 20], "bounds": [0, np.inf]}},
            },
        ),
        (baseline(), {"foregrounds": {"modes": 0}}),
    ],
)
def test_extreme_models_sample_and_fit(data, sections, time_model, scheme):
    eor = {"time_model": time_model, **sections.get("eor", {})}
    config = settings(**{**sections, "eor": eor}, sampler={"scheme": scheme})
    chain = Chain(build_model(data, config), config, 0)
    assert 0.5 < np.mean([chain.advance()["chisq"] for _ in range(10)]) < 1.6


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (flagged(baseline(), np.s_[:]), "all samples are flagged"),
        (flagged(baseline(), np.s_[:, 5:]), "no time has more unflagged channels"),
        (baseline(length_m=800), "fill all 41 channels"),
    ],
)
def test_unusable_baselines(data, reason):
    check_model(data, settings())
    with pytest.raises(UnusableBaseline, match=reason):
        build_model(data, settings())


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"foregrounds": {"modes": 41}}, "leave nothing"),
        ({"foregrounds": {"basis": "short.npy"}}, "41 selected channels"),
        ({"foregrounds": {"basis": "twins.npy"}}, "depend on the others"),
        ({"foregrounds": {"basis": "twins.npy", "modes": 3}}, "holds 2 modes"),
        ({"foregrounds": {"modes": 3, "prior_std": [1, 2]}}, "each of the 3 modes"),
        ({"foregrounds": {"modes": 2, "prior_covariance": "short.npy"}}, "positive definite"),
        ({"eor": {"prior": "log-uniform", "bounds": [0, 1]}}, "reaches 0"),
        ({"eor": {"bounds": [0, np.inf]}}, "take all the power"),
        ({"eor": {"by_delay": {"delay_ns": [10, 20]}}}, "no delay lies"),
        ({"sampler": {"fixed": {"bandpower": [1, 2]}}}, "each of the 41 delays"),
        ({"sampler": {"fixed": {"sky": "short.npy"}}}, "sampler.fixed.sky"),
    ],
)
def test_metadata_alone_refuse_a_bad_model(sections, message, tmp_path):
    np.save(tmp_path / "short.npy", np.ones((2, 2)))
    np.save(tmp_path / "twins.npy", np.ones((41, 2)))
    with pytest.raises(InputError, match=message):
        check_model(baseline(), settings(tmp_path, **sections))


def test_one_time_cannot_bound_a_uniform_prior():
    with pytest.raises(InputError, match="too few unflagged samples"):
        check_model(baseline(times=1), settings(eor={"bounds": [0, np.inf]}))


def test_nor_can_two_times_that_are_mostly_flagged():
    config = settings(foregrounds={"modes": 2}, eor={"bounds": [0, np.inf]})
    build_model(baseline(times=2), config)
    with pytest.raises(InputError, match="too few unflagged samples"):
        build_model(flagged(baseline(times=2), np.s_[:, ::2]), config)


def test_flags_that_hide_some_foreground_modes_do_not_lose_the_time():
    data = flagged(baseline(times=3, channels=200, length_m=150), np.s_[:, :70])
    model = build_model(data, settings())
    assert np.linalg.cond(model.foregrounds.basis[70:]) > 1e14
    assert model.informative.all()
    chain = Chain(model, settings(), 0)
    assert 0.7 < np.mean([chain.advance()["chisq"] for _ in range(5)]) < 1.3


def test_a_model_too_large_for_a_rank_is_refused_from_its_shape():
    layout = Layout(key=Key(0, 1, "pI"), freq_Hz=1e8 + 1e4 * np.arange(4096), time_s=np.arange(5e3))
    with pytest.raises(InputError, match="GiB on one rank"):
        check_model(layout, settings(sampler={"solver": "dense"}))
    with pytest.raises(InputError, match="GiB on one rank"):
        check_model(replace(layout, time_s=np.arange(5e4)), settings())
