"""Detections and warnings, on posteriors from the real sampler."""

from dataclasses import replace

import numpy as np
import pytest

from hydra_mpi import open_run
from hydra_mpi.checks import baseline as verdict
from hydra_mpi.data import Key
from hydra_mpi.notices import Notice, Severity
from hydra_mpi.numerics import to_channel
from hydra_mpi.results import Posterior
from hydra_mpi.results.baseline.limits import best_baseline, lowest_limit
from hydra_mpi.results.baseline.selection import find_keys
from tests.plots import making
from tests.results.made_up import make_posterior, write_run

QUICK = {"chains": 1, "draws": 40, "burn_in": 10, "seed": 1}
PLAIN = {"systematics": {}, "sampler": QUICK, "output": {}}


def sky(bandpower=1e-12, kind="independent", **sections):
    sections = {
        "eor": {"sky": kind, "bandpower": bandpower},
        "systematics": {"reflections": []},
    } | sections
    return making.simulated(**sections)[0]


def kinds(posterior):
    return {notice.kind for notice in posterior.findings}


def test_a_tone_is_detected_whatever_the_prior_and_a_bound_that_cuts_it_is_a_fault():
    baseline = sky()
    tone = np.exp(2j * np.pi * np.random.default_rng(0).random((16, 1))) * to_channel(
        np.eye(20)[16]
    )
    baseline = replace(baseline, vis=baseline.vis + 30 * baseline.noise_variance**0.5 * tone)
    priors = [{}, {"prior": "log-uniform"}, {"bounds": [0.1, 0.2]}]
    found = [
        making.sampled(baseline, eor={"time_model": "independent"} | prior, **PLAIN)
        for prior in priors
    ]
    for posterior in found:
        assert list(np.flatnonzero(posterior.detected)) == [16]
        np.testing.assert_allclose(posterior.noise_bandpower, found[0].noise_bandpower)
    assert found[0].noise_bandpower[0] == pytest.approx(baseline.noise_variance / 4, rel=0.3)
    assert not found[0].prior_limited[16]
    assert ["log_uniform" in kinds(one) for one in found] == [False, True, False]
    (cut,) = (one for one in found[2].findings if one.kind == "truncated")
    assert cut.severity == Severity.TOO_LOW and "at 1200 ns" in cut.text


def test_a_bin_has_one_error_which_is_smaller():
    eor = {"time_model": "independent"}
    apart = making.sampled(sky(), eor=eor, **PLAIN)
    binned = making.sampled(sky(), eor=eor | {"bin_width_ns": 400}, **PLAIN)
    shared = binned.bandpower_bin == binned.bandpower_bin[1]
    assert shared.sum() == 4 and not binned.detected.any()
    expected = np.sum(apart.noise_bandpower[shared] ** -2) ** -0.5
    assert binned.noise_bandpower[shared] == pytest.approx(expected, rel=0.05)
    assert "to" in lowest_limit(binned).context


def test_listed_cross_talk_is_no_detection():
    baseline = sky()
    baseline = replace(baseline, vis=baseline.vis + 10 * to_channel(np.eye(20)[16]))
    listed = PLAIN | {"systematics": {"crosstalk": [{"delay_ns": [1150, 1250]}]}}
    assert making.sampled(baseline, **PLAIN).detected[16]
    posterior = making.sampled(baseline, **listed)
    assert not posterior.detected.any() and "poor_fit" not in kinds(posterior)
    assert np.mean(posterior.weights * abs(posterior.vis - posterior.model_mean) ** 2) < 1.2


def test_a_file_without_them_gives_the_same_noise_and_detections():
    posterior = making.ordinary()[0]
    arrays = {
        n: a for n, a in posterior._arrays.items() if n not in ("detected", "noise_bandpower")
    }
    older = Posterior(arrays, posterior._facts)
    assert np.array_equal(older.detected, posterior.detected) and posterior.detected.any()
    np.testing.assert_allclose(older.noise_bandpower, posterior.noise_bandpower)


@pytest.mark.parametrize(
    ("bandpower", "kind", "warned"),
    [(1e-2, "independent", False), (1e-2, "physical", True), (1e-12, "physical", True)],
)
def test_independent_times_are_a_fault_in_a_drift_scan(bandpower, kind, warned):
    posterior = making.sampled(sky(bandpower, kind, times={"count": 16, "step_s": 20}), **PLAIN)
    assert ("independent_times" in kinds(posterior)) == warned


def test_one_cause_gives_one_warning_as_severe_as_its_worst_symptom():
    cause = Notice("unlisted_systematic", Severity.TOO_HIGH, "A reflection.", "List it.")
    kernel = Notice("kernel_too_wide", Severity.TOO_LOW, "The kernel.")
    (one,) = make_posterior(notices=[kernel, cause], chisq=3, level=1e4).findings
    assert one.text.startswith("A reflection. It may also explain the poor fit")
    assert one.text.endswith("List it.") and one.severity == Severity.TOO_LOW


def test_when_the_prior_sets_the_limits_the_warning_gives_the_line():
    (warning,) = make_posterior(level=1e4).warnings
    assert "`eor.bin_width_ns: " in warning


def test_delays_are_named_in_ranges():
    chosen = np.isin(np.arange(40), [1, 2, 3, 7, 9, 11, 20, 21])
    named = verdict.at_delays(10.0 * np.arange(40), chosen)
    assert named == "at 10 to 30, 70, 90, 110 ns and 2 more"


def test_the_lowest_limit_is_found_and_is_not_rounded_down(tmp_path):
    levels = {1: 3.0, 2: 1.0, 3: 2.0}
    posteriors = [
        make_posterior(layout={"key": Key(0, n, "pI")}, level=x) for n, x in levels.items()
    ]
    run = write_run(tmp_path, posteriors)
    assert best_baseline(run, run) == (0, 2, "pI")
    best = run[0, 2, "pI"]
    quoted = float(lowest_limit(best).statement.split("(")[1].split()[0].replace(",", ""))
    nearest = best.upper_limit_delta2_mK2[np.isclose(abs(best.delay_ns), 1250)]
    assert len(nearest) == 2 and 1 <= quoted / nearest.max() ** 0.5 < 1.01


def test_a_key_is_found_by_its_feeds_or_the_error_lists_the_near_ones(tmp_path):
    keys = {Key(0, 1, "nn"): -5, Key(0, 2, "pI"): 1}
    run = write_run(
        tmp_path, [make_posterior(layout={"key": k, "pol_number": n}) for k, n in keys.items()]
    )
    assert run[0, 1, "xx"].key == (0, 1, "nn") and (0, 1, "yy") not in run
    assert find_keys(run, "1,0,xx") == [(0, 1, "nn")]
    with pytest.raises(KeyError, match=r"such as \(0, 2, .?'pI.?'\)\. data\.pol"):
        open_run(tmp_path)[0, 2, "ee"]
