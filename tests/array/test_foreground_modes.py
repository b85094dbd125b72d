"""The foreground modes follow the measured dynamic range, and few bins are masked."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from benchmarks.redundant import Survey
from hydra_mpi import array
from hydra_mpi.array.reduce.foregrounds import count_modes, foreground_power, member_basis
from hydra_mpi.config.invalidation import invalidates_sums
from hydra_mpi.errors import UnusableBaseline
from hydra_mpi.fitting.foregrounds import build_foregrounds
from hydra_mpi.numerics import complex_normal, power
from tests.array.pipeline import configure, errors, reduce_groups, solve_groups

SURVEY = Survey(antennas=3, times=16, channels=32, gain_error=0, flagged=0)
CONFIG = configure()


@cache
def skies():
    return SURVEY.skies(np.random.default_rng(0))


def observed(foreground=1.0, bandpower=0.0):
    """The foregrounds' power is in units of the survey's."""
    eor, bright = skies()
    sky = np.sqrt(bandpower) * eor + np.sqrt(foreground) * bright
    return SURVEY.members(sky, np.random.default_rng(1))


def count(baseline, members=1):
    group = array.make_group([baseline], CONFIG)
    total = members * foreground_power(baseline, CONFIG.foregrounds)
    return count_modes([group], [total], CONFIG.foregrounds)[0]


def spectrum(members, edges_ns, **sections):
    settings = {"delay_edges_ns": edges_ns} | sections.pop("spectrum", {})
    config = configure(spectrum=settings, sampler={"chains": 1, "draws": 8}, **sections)
    return solve_groups(*reduce_groups(members, config), config)


@pytest.mark.parametrize("brightness", [1e2, 1e6, 1e10])
def test_the_count_is_the_least_that_keeps_the_leak_under_the_noise(brightness):
    baseline = observed()[0].baseline
    reach_s = np.linalg.norm(baseline.uvw_m) / 3e8 + 1e-7
    tones = np.exp(2j * np.pi * np.outer(np.linspace(-reach_s, reach_s, 400), baseline.freq_Hz))
    baseline = replace(baseline, vis=np.full(baseline.shape, np.sqrt(brightness) + 0j))
    group, needed = array.make_group([baseline], CONFIG), count(baseline)

    def leak(modes):
        span = np.linalg.qr(member_basis(baseline, group, CONFIG, modes)).Q
        left = tones - tones @ span.conj() @ span.T
        return brightness * SURVEY.times * power(left).sum(axis=1).mean()

    assert leak(needed) < 1.2 and leak(needed - 1) > 0.8


def test_the_count_follows_the_foregrounds_and_the_depth_but_not_the_eor():
    faint, usual, bright = (count(observed(each)[0].baseline) for each in (1e-3, 1, 1e3))
    assert faint < usual < bright
    assert count(observed()[0].baseline, members=1000) == bright
    assert count(observed(bandpower=10)[0].baseline) == usual


def test_modes_that_the_config_sets_are_kept():
    baseline = observed(1e4)[0].baseline
    config = configure(foregrounds={"modes": 3})
    assert member_basis(baseline, array.make_group([baseline], config), config, 9).shape[1] == 3


@pytest.mark.slow
def test_very_bright_foregrounds_do_not_leak():
    members, edges_ns = observed(1e8), [0, 2000, 5000]
    measured = spectrum(members, edges_ns)
    assert (np.abs(measured.estimate) < 3 * errors(measured)).all()
    of_run = build_foregrounds(members[0].baseline, CONFIG.foregrounds).basis.shape[1]
    fixed = spectrum(members, edges_ns, foregrounds={"modes": of_run})
    assert fixed.estimate[0] > 10 * measured.noise_bandpower[0]


@pytest.mark.slow
def test_a_bin_beside_the_foregrounds_is_kept_and_is_unbiased():
    edges_ns, ratios = [0, 700, 1200, 5000], []
    for seed in range(8):
        found = spectrum(SURVEY.observe(3.0, seed), edges_ns)
        assert found.foreground_dominated.tolist() == [True, False, False]
        ratios.append(found.estimate[1] / 3.0)
    assert abs(np.mean(ratios) - 1) < 3 * np.std(ratios, ddof=1) / np.sqrt(len(ratios))
    chosen = spectrum(SURVEY.observe(3.0, 0), edges_ns, foregrounds={"modes": 7})
    assert chosen.foreground_dominated.tolist() == [True, True, False]


@pytest.mark.slow
def test_the_wedge_is_cut_for_each_baseline():
    rng, members = np.random.default_rng(2), []
    for member in observed():
        tones = np.exp(2j * np.pi * np.outer([-1.3e-6, 1.1e-6], member.baseline.freq_Hz))
        members.append(
            member.with_vis(member.baseline.vis + 0.3 * complex_normal(rng, (2,)) @ tones)
        )
    edges_ns = [900, 1500, 2600, 5000]
    plain = spectrum(members, edges_ns)
    assert not plain.foreground_dominated.any() and plain.estimate[0] > 5 * plain.noise_bandpower[0]
    cut = spectrum(members, edges_ns, spectrum={"wedge_buffer_ns": 1450})
    assert cut.foreground_dominated.tolist() == [True, False, False]
    assert (np.abs(cut.estimate[1:]) < 3 * errors(cut)[1:]).all()


def test_the_cut_grows_with_the_baseline_and_belongs_to_the_sums():
    baseline = observed()[0].baseline
    config = configure(spectrum={"wedge_buffer_ns": 800})

    def left(length_m, delay_ns, config=config):
        own = replace(baseline, uvw_m=np.array([length_m, 0.0, 0.0]))
        span = member_basis(own, array.make_group([own], config), config, 3)
        tone = np.exp(2e-9j * np.pi * delay_ns * own.freq_Hz)
        return power(tone - span @ np.linalg.lstsq(span, tone)[0]).mean()

    assert left(15, 800) < 1e-2 and left(15, 1700) > 0.3 and left(300, 1700) < 1e-2
    assert invalidates_sums("spectrum.wedge_buffer_ns") and not invalidates_sums("spectrum.k_edges")
    with pytest.raises(UnusableBaseline, match="wedge_buffer_ns"):
        left(15, 0, configure(spectrum={"wedge_buffer_ns": 6000}))
