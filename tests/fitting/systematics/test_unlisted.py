from dataclasses import replace

import numpy as np
import pytest
import yaml

from hydra_mpi.config.values import validate
from hydra_mpi.likelihood.gain_fit import ForegroundFit
from hydra_mpi.numerics import power, to_channel, to_delay
from hydra_mpi.search import features, listed
from hydra_mpi.search.continuum import DelayScores, prominence
from hydra_mpi.search.matched import Leftover, WhiteResidual
from hydra_mpi.search.modelling import build_model
from hydra_mpi.simulate import SimulationSettings, make_baselines
from tests.fitting.systematics.synthetic import BASIS, FREQ_HZ, TIME_S, normal, observe, tone

SMALL = TIME_S[:6] / 100  # The foregrounds do not change in these five seconds.


def plus(baseline, field):
    return replace(baseline, vis=np.where(baseline.weights > 0, baseline.vis + field, 0))


def broad(centre_ns, rms, seed=0):
    delays_ns = centre_ns + np.linspace(-200, 200, 20)
    tones = np.exp(2e-9j * np.pi * np.outer(delays_ns, FREQ_HZ))
    return rms * normal(np.random.default_rng(seed), 20) @ tones / np.sqrt(20)


def record(baseline, **systematics):
    config = {"eor": {"time_model": "independent"}, "systematics": systematics}
    return build_model(baseline, validate(config)).record


def notice(baseline, **systematics):
    found = [n for n in record(baseline, **systematics).notices if n.kind == "unlisted_systematic"]
    assert len(found) <= 1
    return found[0] if found else None


def line(found):
    return yaml.safe_load(found.text.split("`")[1])["systematics"]


@pytest.mark.parametrize(
    ("gain", "added", "words", "delay_ns", "key"),
    [
        (tone(0.01, 1230), 0, "a reflection", pytest.approx(1230, abs=3), "reflections"),
        (tone(0.2, -1230), 0, "a reflection", pytest.approx(-1230, abs=3), "reflections"),
        (0, tone(20, -1500), "cross-talk", pytest.approx(-1500, abs=3), "crosstalk"),
        (0, broad(1300, 10), "cross-talk", pytest.approx(1300, abs=200), "crosstalk"),
        (0, tone(10, 1500, 2.1), "cross-talk", pytest.approx(1500, abs=3), "crosstalk"),
        (
            0,
            broad(1300, 10) * np.linspace(0.5, 1.5, 24)[:, None],
            "cross-talk",
            pytest.approx(1300, abs=200),
            "crosstalk",
        ),
        (tone(0.02, 1700, -2.3), 0, "changes in time", pytest.approx(1700, abs=3), "boxes"),
    ],
)
def test_what_the_model_lacks_is_named_with_a_line_that_models_it(
    gain, added, words, delay_ns, key
):
    baseline = plus(observe(1 + gain, eor=0.5), added)
    found = notice(baseline)
    assert f"{words} near {found.values['delay_ns']:.0f} ns" in found.text
    assert found.values["delay_ns"] == delay_ns
    assert list(line(found)) == [key]
    assert notice(baseline, **line(found)) is None


def test_several_systematics_give_one_notice_and_those_listed_none():
    baseline = plus(observe(1 + tone(0.01, 1230), eor=0.5), broad(-1500, 10))
    both = line(notice(baseline))
    assert both.keys() == {"reflections", "crosstalk"}
    for key, other in (("reflections", "crosstalk"), ("crosstalk", "reflections")):
        assert list(line(notice(baseline, **{key: both[key]}))) == [other]
    assert record(baseline, **both).facts["unlisted"] == []


def test_many_listed_modes_of_crosstalk_leave_the_other_delays_searched(monkeypatch):
    monkeypatch.setattr(listed, "MOST_SAMPLES", 0)
    baseline = plus(observe(1 + tone(0.01, 1230), eor=0.5), broad(-1500, 10))
    found = notice(baseline, crosstalk=[{"delay_ns": [-1700, -1300]}])
    assert list(line(found)) == ["reflections"]


def test_a_reflection_listed_at_the_wrong_delay_is_named():
    baseline = observe(1 + tone(0.02, 1230), eor=0.5)
    found = notice(baseline, reflections=[{"antenna": 0, "delay_ns": 1150, "width_ns": 0}])
    assert found.values["delay_ns"] == pytest.approx(1230, abs=60)


def test_a_short_observation_says_that_it_cannot_tell():
    found = notice(plus(observe(eor=0, time_s=SMALL), broad(1300, 5)))
    assert "cannot tell" in found.text
    assert list(line(found)) == ["crosstalk"]


def test_find_models_crosstalk_as_crosstalk_and_only_once():
    baseline = plus(observe(1 + tone(0.01, 1230), eor=0.5), broad(-1500, 10))
    facts = record(baseline, find=True).facts
    chosen = facts["systematics"]["found"]["chosen"]
    assert [r["delay_ns"] for r in chosen["reflections"]] == pytest.approx([1230], abs=5)
    ((low, high),) = (one["delay_ns"] for one in chosen["crosstalk"])
    assert -1900 < low < -1600 and -1400 < high < -1100
    assert facts["crosstalk_modes"] and facts["unlisted"] == []
    again = record(baseline, find=True, crosstalk=chosen["crosstalk"]).facts
    assert not again["systematics"]["found"]["chosen"]["crosstalk"]


def test_with_too_few_free_delays_the_record_does_not_claim_a_search():
    config = validate({"foregrounds": {"modes": 44}, "eor": {"time_model": "independent"}})
    assert "unlisted" not in build_model(observe(flagged=0), config).record.facts


@pytest.mark.parametrize("sky", [{"eor": 0.0}, {"eor": 30, "slope": -4}, {"eor": 10, "slope": 3}])
def test_clean_data_are_rarely_said_to_lack_anything(sky):
    assert sum(bool(notice(observe(seed=seed, **sky))) for seed in range(20)) <= 1


def test_a_bump_in_the_skys_spectrum_is_told_from_systematics_by_its_likeness(monkeypatch):
    settings = SimulationSettings(array={"antennas": 2}, systematics={"reflections": []})
    ((baseline, truth),) = make_baselines(settings)
    bump = 10 * np.exp(-(((np.abs(baseline.delay_ns) - 1400) / 300) ** 2) / 2)
    baseline = plus(baseline, to_channel(to_delay(truth.eor) * bump))
    assert notice(baseline) is None
    monkeypatch.setattr(features, "_unlike_sky", lambda group, data: np.inf)
    assert notice(baseline)


def test_a_filter_gives_the_drop_in_chi_square_of_a_dense_fit():
    """With flags that are the same at all times, nothing in it is approximate."""
    baseline = observe(1 + tone(0.01, 1230), flagged=0)
    weights = np.outer(np.linspace(1, 3, 24), np.linspace(2, 1, 48) * (np.arange(48) != 20))
    fit = ForegroundFit(baseline.vis, weights, BASIS, np.ones(weights.shape))
    data = WhiteResidual(Leftover(baseline, weights, BASIS, fit.residual, fit.sky))
    root, known = np.sqrt(weights), fit.sky * tone(1, 1800)
    data.fit_out([known])
    foregrounds = [np.outer(row, mode) * root for row in np.eye(24) for mode in BASIS.T]

    def chisq(*templates):
        design = np.array([data.whiten(each).ravel() for each in (*foregrounds, *templates)]).T
        white = data.whiten(root * baseline.vis).ravel()
        return power(white - design @ np.linalg.lstsq(design, white)[0]).sum()

    for carrier in (fit.sky, root + 0j):
        matched = data.filter(carrier)
        drop = chisq(known) - chisq(known, carrier * data.channels.tone(11.75))
        assert matched.score[matched.delay == 11.75] == pytest.approx(drop, rel=1e-6)
        assert matched.fitted(11.75, 11.75)[0] == pytest.approx(drop, rel=1e-6)


def test_a_steep_spectrum_is_not_prominent_but_a_line_on_it_is():
    delay = np.r_[4:30, -29:-3].astype(float)
    level = 1 + (np.abs(delay) / 20) ** -4
    for place in (0, 20):
        others = DelayScores(np.delete(delay, place), np.delete(level, place))
        assert prominence(DelayScores(delay[[place]], level[[place]]), others) < 0.2
        assert prominence(DelayScores(delay[[place]], 40 * level[[place]]), others) > 8


def test_a_delay_that_is_bright_at_every_fringe_rate_is_no_systematic():
    line = 10 * normal(np.random.default_rng(0), 24, 1) * tone(1, 1500)
    assert notice(plus(observe(eor=0.5), line)) is None


def test_a_reflection_beside_fainter_crosstalk_stays_a_reflection():
    found = line(notice(plus(observe(1 + tone(0.01, 1100), eor=0.2), broad(1500, 4))))
    assert [one["delay_ns"] for one in found["reflections"]] == pytest.approx([1100], abs=10)
    assert len(found["crosstalk"]) == 1
