"""Each member's excess power: its algebra, who is given it, and what it does to the spectrum."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import linalg

from benchmarks import imperfect
from benchmarks.redundant import Survey
from hydra_mpi import array, open_spectrum
from hydra_mpi.array.reduce.excess import with_excess
from hydra_mpi.array.reduce.sums import Gaussian, SegmentSums
from hydra_mpi.array.response.array import find_response
from hydra_mpi.array.response.correction import Correction
from hydra_mpi.array.response.disagreement import Disagreement
from hydra_mpi.array.response.excess_map import ExcessMap
from hydra_mpi.array.response.probe import probe_member
from hydra_mpi.array.response.windows import make_windows
from hydra_mpi.cli import execute
from hydra_mpi.data.redundancy import redundant_groups
from hydra_mpi.numerics import complex_normal
from tests.array.pipeline import configure, errors, solve_groups

#: Groups of four, three, two and one baselines.
LINE = Survey(
    antennas=[(14.6 * n, 0.0) for n in range(5)], times=24, channels=32, gain_error=0, flagged=0
)
DELAY_NS = 1e4 * np.fft.fftfreq(LINE.channels)
#: In the middle of the second bin, and between two bins of the FFT.
BAD_NS = 2300


@cache
def clean():
    return LINE.observe(0.0, seed=1)


def name_of(member):
    return f"{member.baseline.key}@{member.night}"


def with_ripple(members, is_bad, size=1.0, seed=0):
    """Add a steady ripple to some members, each with its own phase."""
    rng = np.random.default_rng(seed)
    ripple = size * np.exp(2e-9j * np.pi * BAD_NS * members[0].baseline.freq_Hz)
    return [
        one.with_vis(one.baseline.vis + is_bad(one) * ripple * np.exp(2j * np.pi * rng.random()))
        for one in members
    ]


def grouped(members, config):
    vectors_m = np.array([one.baseline.uvw_m for one in members])
    rows = redundant_groups(vectors_m, config.spectrum.redundancy_m)
    own = [[members[row] for row in each] for each in rows]
    return [array.make_group([one.baseline for one in each], config) for each in own], own


def corrections_of(members, **settings):
    config = configure(spectrum={"gains": "trust"} | settings)
    groups, own = grouped(members, config)
    windows = make_windows(one.baseline.lst_rad for one in members)

    def probes(place):
        group = groups[place]
        return [
            probe_member(one.baseline, group, config, name_of(one), one.night, windows)
            for one in own[place]
        ]

    corrections = find_response(groups, probes, windows, config).corrections
    return {name: one for name, one in corrections.items() if one.excess is not None}


def spectrum_with(members, corrections):
    config = configure()
    groups, own = grouped(members, config)

    def part(group, one):
        correction = corrections.get(name_of(one))
        sums = array.reduce_member(one.baseline, group, config, name_of(one), correction)
        return array.Part(sums, one.night == 0, one.baseline.key.ant1 % 2 == 0)

    statistics = [
        array.combine(group, [part(group, one) for one in each])
        for group, each in zip(groups, own, strict=True)
    ]
    return solve_groups(groups, statistics, config)


@cache
def bad_night():
    members = with_ripple(clean(), lambda one: one.night == 1)
    return members, corrections_of(members)


def test_the_sums_are_those_of_a_dense_model_and_their_halves_stay_independent():
    rng, modes, channels = np.random.default_rng(0), 2, 6
    size, bandpowers = modes * channels, np.array([0, 3.0, 0, 0, 0.2, 0])
    designs = complex_normal(rng, (2, 10, size))
    # The excess's covariance, by summing over many delays in each bin.
    delays = (np.arange(channels)[:, None] + (np.arange(2000) + 0.5) / 2000 - 0.5) / channels
    waves = np.exp(2j * np.pi * np.outer(np.arange(channels), delays))
    excess = np.kron(
        np.eye(modes), waves * np.repeat(bandpowers, 2000) @ waves.conj().T / delays.size
    )
    design = np.vstack(designs)
    covariance = np.eye(20) + design @ excess @ design.conj().T

    def summed(data):
        halves = zip(designs, np.split(data, 2), strict=True)
        even, odd = (Gaussian(a.conj().T @ a, a.conj().T @ d) for a, d in halves)
        return with_excess(SegmentSums(even, odd, np.zeros(1), np.zeros(1)), bandpowers)

    each = [summed(data) for data in np.eye(20, dtype=complex)]
    even = np.transpose([one.even.information for one in each])
    odd = np.transpose([one.odd.information for one in each])
    weighted, sums = design.conj().T @ np.linalg.inv(covariance), each[0]
    np.testing.assert_allclose(even + odd, weighted, atol=1e-6)
    np.testing.assert_allclose(sums.whole.precision, weighted @ design, atol=1e-5)
    np.testing.assert_allclose(
        sums.excess, weighted @ design - weighted @ weighted.conj().T, atol=1e-5
    )
    np.testing.assert_allclose(even @ design, sums.even.precision, atol=1e-9)
    np.testing.assert_allclose(even @ covariance @ even.conj().T, sums.even.precision, atol=1e-5)
    np.testing.assert_allclose(even @ covariance @ odd.conj().T, 0, atol=1e-5)


def test_the_slopes_are_those_of_the_dense_likelihood_of_the_differences():
    rng, baselines = np.random.default_rng(0), np.array([0, 0, 1, 2, 2, 2])
    data, (weights, nightly), steady = complex_normal(rng, (6,)), rng.random((2, 6)), rng.random(3)
    compared = Disagreement(data[:, None, None], weights[:, None], np.ones(1), baselines)
    found = compared.slopes(nightly[:, None], steady[:, None])

    shared, differences = np.eye(3)[baselines], linalg.null_space(np.ones((1, 6)))
    covariance = np.diag(1 / weights + nightly) + shared * steady @ shared.T
    inverse = differences @ np.linalg.inv(differences.T @ covariance @ differences) @ differences.T
    for slopes, design in zip(found, (np.eye(6), shared), strict=True):
        np.testing.assert_allclose(slopes.found[:, 0], abs(design.T @ inverse @ data) ** 2)
        np.testing.assert_allclose(slopes.mean[:, 0], np.diag(design.T @ inverse @ design))


@pytest.mark.slow
def test_a_bad_night_loses_weight_at_its_bad_delays_only():
    members, corrections = bad_night()
    assert corrections.keys() == {name_of(one) for one in members if one.night == 1}
    for correction in corrections.values():
        assert abs(DELAY_NS[correction.excess.argmax()] - BAD_NS) < 320
        assert not correction.excess[abs(abs(DELAY_NS) - BAD_NS) > 700].any()


def test_stored_sums_hold_only_for_the_same_excess():
    correction = Correction((), np.ones(0, complex), excess=np.ones(4))
    others = [replace(correction, excess=excess) for excess in (None, 2 * correction.excess)]
    assert len({one.digest for one in (correction, *others)}) == 3


@pytest.mark.slow
def test_adding_a_sky_to_all_members_changes_no_weight():
    members, corrections = bad_night()
    # Its power is thirty times the noise of a member's best mode.
    eor = LINE.members(LINE.skies(np.random.default_rng(2))[0], np.random.default_rng(0), _nothing)
    added = [a.with_vis(a.baseline.vis + b.baseline.vis) for a, b in zip(members, eor, strict=True)]
    again = corrections_of(added)
    assert again.keys() == corrections.keys()
    for name, correction in corrections.items():
        np.testing.assert_allclose(again[name].excess, correction.excess, rtol=0.02)
    # The same sky in one night alone is a disagreement.
    alone = corrections_of([b if a.night else a for a, b in zip(members, added, strict=True)])
    assert all(np.mean(alone[name].excess > 0) > 0.5 for name in corrections)


def _nothing(rng, shape):
    return np.zeros(shape)


@pytest.mark.slow
def test_clean_data_have_no_excess_and_it_can_be_ignored():
    assert not corrections_of(clean())
    assert not corrections_of(replace(LINE, flagged=0.05).observe(0.1, seed=3))
    assert not corrections_of(bad_night()[0], excess="ignore")


@pytest.mark.slow
def test_a_baseline_with_nothing_to_compare_takes_its_antennas_excess():
    # The ripple is the same on both nights, and 0-4 is alone in its group.
    line = [sorted(clean(), key=lambda one: one.night)[at : at + 10] for at in (0, 10)]
    members = [
        one for night in line for one in with_ripple(night, lambda m: m.baseline.key[0] == 0)
    ]
    corrections = corrections_of(members)
    for one in members:
        if one.baseline.key[0] == 0:
            assert abs(DELAY_NS[corrections[name_of(one)].excess.argmax()] - BAD_NS) < 320
        elif one.baseline.key[:2] != (1, 4):  # Its only partner is 0-3, so either may be at fault.
            assert name_of(one) not in corrections


@pytest.mark.slow
def test_a_bad_night_is_not_counted_as_sky_and_costs_no_more_than_leaving_it_out():
    members, corrections = bad_night()
    weighed, plain = spectrum_with(members, corrections), spectrum_with(members, {})
    without = spectrum_with([one for one in members if one.night == 0], {})
    assert plain.estimate[1] > 20 * errors(without)[1]
    assert abs(weighed.estimate[1]) < 3 * errors(weighed)[1]
    assert errors(weighed)[1] < 1.2 * errors(without)[1]
    np.testing.assert_allclose(errors(weighed)[3:], errors(spectrum_with(clean(), {}))[3:], 0.1)
    assert not weighed.suspect.any()


@pytest.mark.slow
@pytest.mark.parametrize("excess", [0.02, 0.1, 1, 100])
def test_an_excess_that_is_not_there_does_not_lower_the_limit(excess):
    members = clean()
    windows = make_windows(one.baseline.lst_rad for one in members)
    wrong = Correction(
        windows, np.ones(len(windows), complex), excess=np.full(LINE.channels, excess)
    )
    right = spectrum_with(members, {})
    for bad in (members, [one for one in members if one.night == 1]):
        found = spectrum_with(members, dict.fromkeys(map(name_of, bad), wrong))
        # The truth is zero. The subtraction is known to be too large, and the error covers it.
        assert found.estimate.mean() < right.estimate.mean() + errors(right).mean()
        assert np.mean(found.estimate + 2 * errors(found)) > 0
        assert not found.oversubtracted.any()


@pytest.mark.slow
def test_the_report_maps_the_bad_antenna_and_night(tmp_path):
    # The line runs north, so that a steady ripple has the sky's fringe rate.
    dishes = imperfect.Array(layout=imperfect.grid(5, 1), times=24, channels=32, foreground=100)
    nights = imperfect.observe(dishes).nights
    bad = nights[1]
    rows = (bad.ant_1_array == 0) & (bad.ant_2_array != 0)
    phases = np.exp(2j * bad.ant_2_array[rows, None] + 2e-9j * np.pi * BAD_NS * bad.freq_array)
    bad.data_array[rows, :, 0] += phases
    files = [str(tmp_path / f"{number}.uvh5") for number in range(2)]
    for night, name in zip(nights, files, strict=True):
        night.write_uvh5(name)
    folder = str(tmp_path / "limit")
    assert execute(["spectrum", *files, "-o", folder, "--set", "sampler.draws=8"]) == 0
    found = ExcessMap.among(open_spectrum(folder)._arrays)
    assert found.antennas.tolist() == list(range(5))
    assert found.by_night[0, 1] > 2 * found.by_night[1:, 1].max()
    assert not found.by_night[:, 0].any()
    assert abs(found.delay_ns[found.by_delay[0].argmax()] - BAD_NS) < 400
    assert execute(["report", folder]) == 0
    assert "spectrum-excess" in (tmp_path / "limit/report/index.html").read_text("utf-8")


@pytest.mark.slow
def test_what_is_left_where_all_members_disagree_is_no_detection():
    own = with_ripple(clean(), lambda one: True)
    shared = 2 * np.exp(2e-9j * np.pi * BAD_NS * own[0].baseline.freq_Hz)
    members = [one.with_vis(one.baseline.vis + shared) for one in own]
    found = spectrum_with(members, corrections_of(members))
    assert found.disputed[1] and found.suspect[1] and not found.detected[1]
    assert not found.disputed[3:].any()
