import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.signal.windows import dpss

from hydra_mpi.config.systematics import SearchSettings, SystematicsSettings
from hydra_mpi.fitting.systematics import build_systematics, count_modes
from hydra_mpi.model.model import Foregrounds
from hydra_mpi.model.systematics.grid import channel_axis, time_axis
from hydra_mpi.search import score
from hydra_mpi.search.find import find as find_regions
from hydra_mpi.search.proposal import propose
from hydra_mpi.search.search import search
from hydra_mpi.search.tones import Fit, Problem, Tones
from tests.fitting.systematics.synthetic import BASIS, BIN_MHZ, BIN_NS, TIME_S, observe, tone


def find(baseline, **settings):
    return search(baseline, BASIS, SearchSettings(**settings))


@pytest.mark.parametrize("time_s", [TIME_S[:6], np.array([0, 100, 500, 600, 737.0])])
def test_a_score_is_the_drop_in_chi_square_of_a_dense_linear_fit(time_s):
    baseline = observe(1 + tone(0.02, 1234, time_s=time_s), time_s=time_s)
    times, channels = time_axis(baseline), channel_axis(baseline)
    problem = Problem(baseline.vis, baseline.weights, BASIS, times, channels)
    fit = Fit(problem, Tones(np.array([0.01j]), np.array([[7.3, 0.2]]), np.zeros((1, 2), bool)))
    known = tone(1, 7.3 * BIN_NS, 0.2 * times.bin, time_s)
    gain = 1 + 0.01j * np.outer(fit.in_time, fit.in_channel)
    root = np.sqrt(baseline.weights)
    foregrounds = (root * gain).reshape(-1, 1) * np.kron(np.eye(len(time_s)), BASIS)

    def chisq(*tones):
        design = np.column_stack([foregrounds, *((fit.sky * each).ravel() for each in tones)])
        return np.linalg.lstsq(design, (root * baseline.vis).ravel(), rcond=None)[1][0]

    assert fit.chisq == pytest.approx(chisq())
    scores = score.ScoreMap(fit)
    for place in [(12.0, 0.0), (-4.5, 1.5), (8.0, -0.5)]:
        trial = tone(1, place[0] * BIN_NS, place[1] * times.bin, time_s)
        drop = chisq(known) - chisq(known, trial)
        assert scores.score[scores.cell(np.array(place))] == pytest.approx(drop, rel=1e-5)


def test_neighbouring_modes_on_bins_come_out_as_index_modes():
    listed = [(-15, 4), (10, 0), (11, 0), (12, 0)]
    gain = 1 + sum(tone(0.05, n * BIN_NS, m * BIN_MHZ) for n, m in listed)
    result = find(observe(gain))
    assert [d.index for d in result.detections] == listed
    assert [d.amplitude for d in result.detections] == pytest.approx([0.05] * 4, rel=0.03)
    assert not result.notices()


def test_tones_between_the_bins_are_measured_and_modelled():
    gain = 1 + tone(0.03, -1812) + tone(0.01j, 1195) + tone(0.005, 1720, 1.9)
    baseline = observe(gain, eor=1.0)
    detections = find(baseline).detections
    truths = [(-1812, 0), (1195, 0), (1720, 1.9)]
    for found, (delay_ns, rate) in zip(detections, truths, strict=True):
        assert abs(found.delay_ns - delay_ns) < 4 * found.delay_std_ns < 0.1 * BIN_NS
        assert abs(found.fringe_rate_mHz - rate) <= 4 * found.fringe_rate_std_mHz < 0.1 * BIN_MHZ
    proposed = propose(detections, baseline.key)
    assert [r.antenna for r in proposed.reflections] == [1, 0]
    assert [r.delay_ns for r in proposed.reflections] == pytest.approx([1812, 1195], abs=3)
    (box,) = proposed.boxes
    assert box.delay_ns[0] < 1720 < box.delay_ns[1]
    assert box.fringe_rate_mHz[0] < 1.9 < box.fringe_rate_mHz[1]


def test_the_errors_of_a_delay_match_its_scatter_under_a_bright_eor():
    errors = []
    for seed in range(20):
        found = find(observe(1 + tone(0.01, 1195), seed)).detections
        best = max(found, key=lambda d: d.significance)
        errors.append((best.delay_ns - 1195) / best.delay_std_ns)
    assert 0.5 < np.sqrt(np.mean(np.square(errors))) < 1.6


def test_tones_among_the_foregrounds_are_ambiguous():
    result = find(observe(1 + tone(0.05, 4 * BIN_NS) + tone(0.05, 15 * BIN_NS)))
    assert {d.delay_ns < 10 * BIN_NS for d in result.detections} == {True, False}
    assert all(d.ambiguous == (d.delay_ns < 10 * BIN_NS) for d in result.detections)
    assert "ambiguous" in result.notices()[0].text


@pytest.mark.parametrize("sky", [{"eor": 0.0}, {"eor": 10.0}, {"eor": 10.0, "slope": -3}])
def test_clean_data_rarely_give_a_mode(sky):
    assert sum(bool(find(observe(seed=seed, **sky)).detections) for seed in range(50)) <= 3


def test_against_the_thermal_noise_alone_a_bright_eor_would_be_reported(monkeypatch):
    monkeypatch.setattr(score.ScoreMap, "_median", lambda self, count: np.zeros_like(self.score))
    assert find(observe(eor=10.0), max_detections=2).detections


def test_the_threshold_allows_for_the_error_of_the_level():
    scores = np.random.default_rng(0).exponential(size=(100_000, 13))
    level = np.sort(scores[:, 1:], axis=1)[:, 6] / np.log(2)
    passed = np.mean(scores[:, 0] > score._threshold(0.01, 12) * level)
    assert passed == pytest.approx(0.01, rel=0.15)


def test_unflagged_interference_and_dead_band_edges_do_not_hide_a_reflection():
    baseline = observe(1 + tone(0.01, 1195), eor=1.0)
    vis = baseline.vis.copy()
    vis[:, 20] *= 100
    vis[3, 31] += 2e3
    vis[:, :3] *= 1e-4
    result = find(replace(baseline, vis=vis))
    assert [d.delay_ns for d in result.detections] == pytest.approx([1195], abs=5)
    assert "interference" in result.notices()[0].text


@pytest.mark.parametrize("kept", [np.r_[:1], np.r_[:2], np.r_[0:5, 16:24]])
def test_few_times_and_gaps(kept):
    time_s = TIME_S[kept]
    result = find(observe(1 + tone(0.03, 1195, time_s=time_s), time_s=time_s))
    assert [(d.delay_ns, d.steady) for d in result.detections] == [(pytest.approx(1195, abs=5), 1)]


def test_the_scale_of_the_data_and_weights_does_not_matter():
    baseline = observe(1 + tone(0.01, 1195))
    (one,) = find(baseline).detections
    (other,) = find(
        replace(baseline, vis=1e-9 * baseline.vis, weights=7 * baseline.weights)
    ).detections
    assert (other.delay_ns, other.significance) == pytest.approx((one.delay_ns, one.significance))


def test_what_cannot_be_searched_says_why():
    assert "leave nothing" in find(observe(flagged=1.0)).obstacle
    assert "no foreground modes" in search(observe(), BASIS[:, :0], SearchSettings()).obstacle
    assert (
        "too few delays"
        in search(observe(flagged=0), dpss(48, 22, 46).T, SearchSettings()).obstacle
    )


def test_peaks_beyond_the_most_detections_are_noticed():
    gain = 1 + tone(0.03, 10 * BIN_NS) + tone(0.02, -15 * BIN_NS)
    result = find(observe(gain), max_detections=1)
    assert [d.delay_ns for d in result.detections] == pytest.approx([10 * BIN_NS], abs=5)
    assert "max_detections" in result.notices()[0].text


def test_find_adds_what_is_not_listed_and_records_it():
    baseline = observe(1 + tone(0.03, -1812) + tone(0.03, 1195))
    listed = {"antenna": 0, "delay_ns": 1200}
    settings = SystematicsSettings(find=True, reflections=[listed])
    systematics, record = build_systematics(baseline, Foregrounds(BASIS), settings, find_regions)
    found = json.loads(json.dumps(record.facts))["systematics"]["found"]
    assert len(found["detections"]) == 2
    (chosen,) = found["chosen"]["reflections"]
    assert (chosen["antenna"], chosen["delay_ns"]) == (1, pytest.approx(1812, abs=3))
    assert len(systematics.modes) <= count_modes(baseline, settings)
    pasted = SystematicsSettings(reflections=[listed, chosen])
    for again in (settings, pasted):
        modes = build_systematics(baseline, Foregrounds(BASIS), again, find_regions)[0].modes
        np.testing.assert_array_equal(modes, systematics.modes)
