"""The easy ways that give a wrong spectrum, each beside the way that gives the right one."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from benchmarks.redundant import Member, Survey
from hydra_mpi import array
from hydra_mpi.array.reduce import member
from hydra_mpi.array.solve import estimate
from hydra_mpi.checks.estimator import notices_of
from hydra_mpi.numerics import complex_normal
from tests.array.pipeline import configure, errors, spectrum_of

BANDPOWER = 0.004
SURVEY = Survey(times=48, step_s=40)
#: In the second bin.
DELAY_NS = 2230


@cache
def skies():
    return SURVEY.skies(np.random.default_rng(0))


def observed(bandpower=BANDPOWER, survey=SURVEY, **options):
    eor, foreground = skies()
    foreground = foreground * np.sqrt(survey.foreground / SURVEY.foreground)
    return survey.members(
        np.sqrt(bandpower) * eor + foreground, np.random.default_rng(1), **options
    )


@cache
def clean():
    return spectrum_of(observed())


def moved(spectrum):
    """Return how far each bin is from the clean result, in its errors."""
    return np.abs(spectrum.estimate - clean().estimate) / errors(spectrum)


def holds(spectrum, truth):
    """A bin's own error falls with its estimate, so a flat spectrum is judged by the median."""
    return (np.abs(spectrum.estimate - truth) < 3 * np.median(errors(spectrum))).all()


def kinds(spectrum):
    return {notice.kind for notice in notices_of(spectrum)} - {"array_detection_tested"}


def tone(baseline, delay_ns=DELAY_NS):
    return np.exp(2e-9j * np.pi * delay_ns * baseline.freq_Hz)


def with_phases(members, change):
    phases = np.exp(2j * np.pi * np.random.default_rng(2).random(len(members)))
    return [m.with_vis(change(m.baseline, p)) for m, p in zip(members, phases, strict=True)]


def test_unequal_gains_and_flags_do_no_harm():
    spectrum = clean()
    assert holds(spectrum, BANDPOWER)
    assert (errors(spectrum) < BANDPOWER / 2).all()
    assert not (spectrum.suspect.any() or spectrum.foreground_dominated.any() or kinds(spectrum))
    assert spectrum.nulls.keys() == {"nights", "baselines", "times"}


def test_averaging_the_visibilities_first_turns_gains_into_ripples():
    groups = {}
    for night, baseline in observed():
        groups.setdefault((night, *baseline.uvw_m.round(3) + 0.0), []).append(baseline)
    averaged = []
    for (night, *_), same in groups.items():
        weights = sum(each.weights for each in same)
        vis = sum(each.weights * each.vis for each in same) / np.where(weights, weights, 1)
        averaged.append(Member(night, replace(same[0], vis=vis, weights=weights)))
    assert np.median(spectrum_of(averaged).estimate) > 5 * BANDPOWER


def test_a_reflection_is_suspect_until_it_is_modelled():
    members = with_phases(observed(), lambda b, phase: b.vis * (1 + 0.01 * phase * tone(b)))
    ignored = spectrum_of(members)
    assert ignored.estimate[1] > 30 * BANDPOWER and ignored.suspect[1]
    modelled = spectrum_of(members, systematics={"reflections": [{"delay_ns": DELAY_NS}]})
    assert (moved(modelled) < 2).all() and not modelled.suspect.any()
    assert modelled.noise_bandpower[1] > 1.1 * clean().noise_bandpower[1]


def test_crosstalk_is_suspect_until_it_is_modelled():
    members = with_phases(observed(), lambda b, phase: b.vis + 3 * phase * tone(b))
    ignored = spectrum_of(members)
    assert ignored.estimate[1] > 100 * BANDPOWER and ignored.suspect[1]
    # It must not pass for noise, which would be subtracted from the signal.
    assert np.abs(ignored.noise_ratio - 1).max() < 0.05
    listed = {"crosstalk": [{"delay_ns": [DELAY_NS - 50, DELAY_NS + 50]}]}
    modelled = spectrum_of(members, systematics=listed)
    assert (moved(modelled) < 2).all() and not modelled.suspect.any()
    assert modelled.noise_bandpower[1] > 1.1 * clean().noise_bandpower[1]


@pytest.mark.parametrize("factor", [0.8, 0.9, 1.2])
def test_a_wrong_noise_variance_moves_nothing(factor):
    members = [each.changed(weights=each.baseline.weights / factor) for each in observed()]
    assert (moved(spectrum_of(members)) < 0.05).all()


def correlated(rng, shape):
    """Neighbouring channels are correlated by 20%. It stays near the same seed's white noise."""
    white = complex_normal(rng, shape)
    side = 0.1021
    return (white + side * (np.roll(white, 1, 1) + np.roll(white, -1, 1))) / np.hypot(
        1, side * 2**0.5
    )


def test_correlated_noise_is_measured(monkeypatch):
    silent = observed(0.0)
    coloured = observed(0.0, noise=correlated)
    white, spectrum = spectrum_of(silent), spectrum_of(coloured)
    assert (np.abs(spectrum.estimate - white.estimate) < errors(spectrum)).all()
    # Flags break some of the pairs of neighbours.
    angle, paired = 2 * np.pi * 1e-4 * spectrum.delay_ns, 1 - 1.5 * SURVEY.flagged
    expected = 1 + paired * (0.4 * np.cos(angle) + 0.02 * np.cos(2 * angle))
    ratio = spectrum.noise_ratio / spectrum.noise_ratio.mean()
    np.testing.assert_allclose(ratio, expected / expected.mean(), rtol=0.03)
    assert errors(spectrum)[0] > 1.5 * errors(spectrum)[-1]

    measure = member.measure_noise

    def as_white(*arguments):
        found = measure(*arguments)
        return found._replace(sums=replace(found.sums, measured=found.sums.expected))

    monkeypatch.setattr(member, "measure_noise", as_white)
    assumed = spectrum_of(coloured)
    assert np.abs((assumed.estimate - white.estimate) / errors(assumed)).max() > 2


def test_filtered_data_keep_their_stated_noise():
    """Noise that is gone from the fast modes must not be taken for no noise, or for signal."""
    time = np.arange(SURVEY.times)
    slow = np.linalg.eigh(np.sinc(0.1 * np.subtract.outer(time, time)))[1][:, -9:]
    members = observed(noise=lambda rng, shape: slow @ slow.T @ complex_normal(rng, shape))
    spectrum = spectrum_of(members)
    assert "array_unmeasured_noise" in kinds(spectrum)
    assert holds(spectrum, BANDPOWER)


def test_one_bad_member_is_named():
    members = observed()
    bad = members[5]
    members[5] = bad.with_vis(bad.baseline.vis * (1 + 0.02 * tone(bad.baseline)))
    spectrum = spectrum_of(members)
    assert spectrum.suspect.tolist() == [False, True, False, False, False]
    worst = spectrum.contributions[0]
    assert (worst.bin, worst.member) == (1, f"{bad.baseline.key} {bad.night}") and worst.share > 0.8


@pytest.mark.slow
def test_each_null_finds_its_own_fault():
    members = observed()
    ripple = np.sqrt(SURVEY.foreground) ** -1

    def failed(change):
        spectrum = spectrum_of(
            [m.with_vis(m.baseline.vis * (1 + ripple * change(m))) for m in members]
        )
        assert spectrum.suspect[1]
        worst = max(spectrum.nulls, key=lambda name: spectrum.nulls[name][1])
        return worst if spectrum.nulls[worst][1] > spectrum.threshold else None

    alternate = (-1) ** np.arange(SURVEY.times)[:, None]
    assert failed(lambda m: m.night * tone(m.baseline)) == "nights"
    assert failed(lambda m: (m.baseline.key[:2] == (0, 1)) * 3 * tone(m.baseline)) == "baselines"
    assert failed(lambda m: alternate * tone(m.baseline)) == "times"
    # What a whole group shares passes the nulls, and only the other groups can show it.
    short = lambda m: np.allclose(np.abs(m.baseline.uvw_m), [14.6, 0, 0])  # noqa: E731
    assert failed(lambda m: short(m) * tone(m.baseline)) is None


@pytest.mark.slow
def test_a_bright_sky_cancels_between_unequal_halves():
    members = observed(100.0, replace(SURVEY, gain_error=0.0))
    for number, each in enumerate(members):
        if each.night:
            kept = np.arange(SURVEY.times)[:, None] >= 20
            members[number] = each.changed(
                weights=each.baseline.weights * kept, vis=each.baseline.vis * kept
            )
    spectrum = spectrum_of(members)
    assert spectrum.detected.all() and not spectrum.suspect.any()
    assert holds(spectrum, 100)


def test_a_baseline_may_point_either_way():
    def reverse(baseline):
        key = baseline.key._replace(ant1=baseline.key.ant2, ant2=baseline.key.ant1)
        return {"key": key, "uvw_m": -baseline.uvw_m, "vis": baseline.vis.conj()}

    members = observed()
    members = [m.changed(**reverse(m.baseline)) if i % 3 == 0 else m for i, m in enumerate(members)]
    np.testing.assert_allclose(spectrum_of(members).estimate, clean().estimate, rtol=1e-6)


def test_multiplying_posteriors_counts_the_prior_and_the_sky_many_times():
    """One group's members, each as a group of its own: the errors still allow for their one sky."""
    members = [m for m in observed(10.0) if np.allclose(m.baseline.uvw_m, [14.6, 0, 0])]
    together = spectrum_of(members)
    edges = {"delay_edges_ns": together.edges.tolist(), "redundancy_m": 0}
    apart = spectrum_of(members, spectrum=edges)
    assert len(apart.groups) > 1 == len(together.groups)
    as_independent = np.sum([each.error**-2 for each in apart.groups], axis=0) ** -0.5
    assert (as_independent / apart.estimate < 0.85 * errors(together) / together.estimate).all()
    assert (errors(apart) / apart.estimate > 0.95 * errors(together) / together.estimate).all()


@pytest.mark.slow
def test_crosstalk_that_is_listed_but_absent_takes_no_power_away():
    """The noise in `h` must be what `K` says, or the estimate subtracts too much."""
    survey = Survey([(0, 0), (14.6, 0)], nights=1, times=12, channels=32, foreground=0)
    config = configure(
        systematics={"crosstalk": [{"delay_ns": [-4000, -1000]}, {"delay_ns": [1000, 2000]}]}
    )
    rng, ratios = np.random.default_rng(0), []
    for _ in range(200):
        baseline = survey.members(np.zeros((1, 12, 32)), rng)[0].baseline
        group = array.make_group([baseline], config)
        (own,) = array.reduce_member(baseline, group, config, "").members
        ratios.append(own.power[0] / own.noise[0])
    assert abs(np.mean(ratios) - 1) < 3 * np.std(ratios) / 200**0.5 < 0.15


def test_a_bin_that_crosstalk_takes_wholly_is_never_quoted():
    rates = {"fringe_rate_mHz": [-3, 3]}
    listed = [{"delay_ns": [1700, 2700]} | rates, {"delay_ns": [-2700, -1700]} | rates]
    survey = Survey(antennas=2, times=12, step_s=30)
    spectrum = spectrum_of(survey.observe(BANDPOWER, seed=0), systematics={"crosstalk": listed})
    assert spectrum.foreground_dominated[1] and not spectrum.foreground_dominated[-1]
    assert spectrum.estimate[1] == 0 and np.median(spectrum.draws.bandpower[..., 1]) > 10


TINY = Survey([(0, 0), (14.6, 0)], times=24, channels=24, beam="gaussian")
TINY_BEAM = {"type": "gaussian", "fwhm_deg": 8.4}


def test_a_bright_feature_that_flickers_is_warned_of():
    rng, members = np.random.default_rng(0), TINY.observe(0.05, seed=0)
    flickering = [
        m.with_vis(
            m.baseline.vis + (30 + 3 * complex_normal(rng, (24, 1))) * tone(m.baseline, 3000)
        )
        for m in members
    ]
    assert "array_noisy_bin" in kinds(spectrum_of(flickering))
    assert "array_noisy_bin" not in kinds(spectrum_of(members))


def test_a_reflection_with_a_narrow_prior_is_still_left_free():
    members = TINY.observe(0.05, seed=0)
    listed = {"delay_ns": 3000, "width_ns": 0}
    narrow, free = (
        spectrum_of(members, systematics={"reflections": [listed | prior]})
        for prior in ({"amplitude": 2e-4}, {})
    )
    np.testing.assert_allclose(narrow.noise_bandpower, free.noise_bandpower, rtol=0.01)
    assert (np.abs(narrow.estimate - free.estimate) < 0.05 * errors(free)).all()


def test_a_bound_that_sets_the_limit_is_warned_of():
    members = TINY.observe(10, seed=0)
    assert "array_limit_under_estimate" in kinds(spectrum_of(members, eor={"bounds": [0, 1]}))
    assert "array_limit_under_estimate" not in kinds(spectrum_of(members))


def test_an_estimate_that_has_not_converged_is_warned_of(monkeypatch):
    members = TINY.observe(10, seed=0)
    assert "array_unconverged" not in kinds(spectrum_of(members))
    monkeypatch.setattr(estimate, "MOST_ROUNDS", 0)
    assert "array_unconverged" in kinds(spectrum_of(members))


def under_bright_crosstalk(flagged):
    (one,) = Survey([(0, 0), (14.6, 0)], nights=1, times=48, flagged=flagged).observe(0, seed=0)
    return spectrum_of([one.with_vis(one.baseline.vis + 3000 * tone(one.baseline))])


def test_flags_spread_bright_crosstalk_over_every_bin_and_all_are_suspect():
    assert under_bright_crosstalk(flagged=0.05).suspect.all()


def test_without_flags_it_leaves_the_far_bins_usable():
    spectrum = under_bright_crosstalk(flagged=0)
    far = spectrum.delay_ns > DELAY_NS + 1200
    assert spectrum.estimate.max() > 1e9 * spectrum.noise_bandpower[far].max()
    assert (errors(spectrum) < 10 * spectrum.noise_bandpower)[far].all()
    assert (np.abs(spectrum.estimate) < 3 * errors(spectrum))[far].all()


@pytest.mark.parametrize("bandpower", [1e4, 1e6])
def test_a_very_bright_sky_under_unequal_gains(bandpower):
    spectrum = spectrum_of(replace(TINY, times=12).observe(bandpower, seed=1), beam=TINY_BEAM)
    clean, draws = ~spectrum.foreground_dominated, spectrum.draws
    assert 0.5 < np.mean(spectrum.estimate[clean]) / bandpower < 1.5
    assert (np.quantile(draws.bandpower, 0.95, axis=(0, 1)) > spectrum.estimate)[clean].all()
