"""Gains and losses, each against an independent calculation, on arrays that take a second."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.signal.windows import dpss

from benchmarks import imperfect as sim
from benchmarks.limits import analyse
from benchmarks.redundant import EDGES_NS, Survey, estimate, nights_of
from hydra_mpi.array import make_group
from hydra_mpi.array.reduce import noise
from hydra_mpi.array.reduce.trend import noise_trend
from hydra_mpi.array.response.losses import averaging_loss, fast_power
from hydra_mpi.array.response.tracking import WIDTHS, pointing_of
from hydra_mpi.config.values import validate
from hydra_mpi.data.baseline import SIDEREAL_RATE_RAD_S, Baseline, Key
from hydra_mpi.data.processing import stack_amplitude
from hydra_mpi.likelihood.projection import Projection
from hydra_mpi.numerics import complex_normal
from hydra_mpi.simulate.instrument import Instrument

SMALL = sim.Array(layout=sim.grid(1, 4), times=24, channels=32, eor=0.3)
SECTIONS = {"spectrum": {"delay_edges_ns": [1500, 2700, 4000]}}


def baseline(times=200, step_s=20.0, channels=8, **fields):
    time_s, ones = step_s * np.arange(times), np.ones((times, channels))
    return Baseline(
        key=Key(0, 1, "pI"),
        freq_Hz=150e6 + 122e3 * np.arange(channels),
        time_s=time_s,
        lst_rad=1 + SIDEREAL_RATE_RAD_S * time_s,
        uvw_m=np.array([29.2, 0, 0]),
        latitude_deg=-30.7,
        dish_diameter_m=14.0,
        **{"vis": 0j * ones, "weights": ones} | fields,
    )


GROUP = make_group([baseline()], validate({}))


@pytest.mark.parametrize("is_stopped", [False, True])
def test_the_loss_to_averaging_is_that_of_averaged_covariances(is_stopped):
    fine_s = 20.0 * np.arange(1500)
    rate_Hz = 0 if is_stopped else GROUP.kernel.fringe_rate_Hz
    sky = GROUP.kernel.envelope(fine_s) * np.exp(2j * np.pi * rate_Hz * (fine_s[:, None] - fine_s))
    averaged = sky.reshape(60, 25, 60, 25).mean(axis=(1, 3))
    sampled = sky[12::25, 12::25]
    kept = np.vdot(sampled, averaged).real / np.vdot(sampled, sampled).real
    assert averaging_loss(GROUP, 500, is_stopped) == pytest.approx(1 - kept, rel=0.05)


@pytest.mark.parametrize("spread", [0, 0.3])
def test_phase_errors_from_time_to_time_are_measured(spread):
    rng, time_s = np.random.default_rng(0), 20.0 * np.arange(2000)
    sky = 100 * np.exp(2j * np.pi * GROUP.kernel.fringe_rate_Hz * time_s)
    seen = sky * np.exp(1j * spread * rng.standard_normal(2000)) + complex_normal(rng, (2000,))
    found = fast_power(seen, np.ones(2000), time_s, GROUP)
    assert found == pytest.approx(1 - np.exp(-(spread**2)), rel=0.1, abs=1e-4)
    assert fast_power(seen - sky, np.full(2000, 1e-3), time_s, GROUP) is None


@pytest.mark.parametrize("ratio", [0.5, 1, 2])
def test_the_foregrounds_own_width_matches_them_best(ratio):
    rng, time_s = np.random.default_rng(0), 400.0 * np.arange(1000)
    rates_Hz = rng.standard_normal(2000) / (2 * np.pi * ratio * GROUP.kernel.width_s)
    waves = np.exp(2j * np.pi * np.outer(time_s, rates_Hz + GROUP.kernel.fringe_rate_Hz))
    found = pointing_of(waves @ complex_normal(rng, (2000,)), np.ones(1000), time_s, None, GROUP)
    assert WIDTHS[found.matches.argmax()] == ratio
    assert found.drifting == pytest.approx((2 / (1 + ratio**-2)) ** 0.5, rel=0.1)


def test_a_stack_keeps_the_amplitude_that_in_painting_leaves():
    rng, channels = np.random.default_rng(0), 240
    modes = dpss(channels, 0.122 * channels, round(0.244 * channels) + 12).T
    tone, real = np.exp(0.7j * np.pi * np.arange(channels)), rng.random((10, 10, channels)) > 0.1
    real[..., :20] = real[..., -20:] = True
    nights = np.tile(tone, (100, 1))
    for row, seen in zip(nights, real.reshape(100, -1), strict=True):
        row[~seen] = modes[~seen] @ np.linalg.lstsq(modes[seen], row[seen])[0]
    middle = slice(40, -40)
    nsamples = real.sum(axis=0)[:, middle].astype(float)
    kept = np.average((nights.reshape(real.shape).mean(axis=0) / tone)[:, middle], weights=nsamples)
    stack = baseline(10, channels=160, weights=nsamples, nsamples=nsamples)
    assert kept.real < 0.9 and stack_amplitude(stack, 1000) == pytest.approx(kept.real, abs=0.01)


def test_noise_that_changes_with_time_is_followed_and_steady_noise_is_left():
    rng, time_s, freedom = np.random.default_rng(0), np.linspace(-1, 1, 48), np.full(48, 30.0)
    assert all(noise_trend(rng.gamma(freedom), freedom, time_s) is None for _ in range(50))
    true = 1 + 9 * time_s**4
    found = noise_trend(true * rng.gamma(freedom), freedom, time_s)
    assert np.std(np.log(found / true)) < 0.1


def test_noise_is_not_measured_from_a_fit_that_did_not_converge(monkeypatch):
    projection = Projection.of(np.ones((40, 16)), np.ones((16, 1), complex))
    cleaned = projection.clean(complex_normal(np.random.default_rng(0), (40, 16)))
    arguments = cleaned, projection, 20.0 * np.arange(40), GROUP
    assert noise.measure_noise(*arguments).sums.unmeasured == 0
    monkeypatch.setattr(noise, "cg", lambda _, target, **__: (0 * target, 1000))
    assert noise.measure_noise(*arguments).sums.unmeasured == 40 * 16


@cache
def control():
    return analyse(sim.observe(SMALL, seed=1).nights, SECTIONS)


def test_wrong_gains_are_corrected_and_would_lose_signal_if_they_were_trusted():
    nights = sim.observe(SMALL, [sim.low_gain(1, 0.3), sim.nightly_phases(0.3)], seed=1).nights
    found = analyse(nights, SECTIONS)
    assert found.estimate == pytest.approx(control().estimate, rel=0.03) and found.quotable.all()
    assert "1 (amplitude 0.30" in " ".join(found.notices)
    trusted = analyse(nights, {"spectrum": SECTIONS["spectrum"] | {"gains": "trust"}})
    assert (trusted.estimate < 0.5 * control().estimate).all()


def test_a_perfect_array_needs_no_correction_and_its_two_estimates_agree():
    found = control()
    assert not found.warnings and (found.signal_losses["gains"] == 0).all()
    assert (found.signal_loss < 0.02).all() and (found.cross_error >= found.error).all()
    apart = np.sqrt(found.cross_error**2 - found.error**2)
    assert (abs(found.cross_estimate - found.estimate) < 4 * apart).all()


@pytest.mark.slow
def test_the_second_estimate_owes_nothing_to_the_measured_noise(monkeypatch):
    nights = sim.observe(replace(SMALL, eor=0.003), seed=1).nights
    right = analyse(nights, SECTIONS)

    def too_high(*arguments):
        found = noise.measure_noise(*arguments)
        return found._replace(sums=replace(found.sums, measured=2 * found.sums.measured))

    monkeypatch.setattr("hydra_mpi.array.reduce.member.measure_noise", too_high)
    wrong = analyse(nights, SECTIONS)
    moved = right.estimate - wrong.estimate
    assert (moved > 2 * right.error).all()
    # The weights follow the first estimate, so the second moves a little with them.
    assert (abs(wrong.cross_estimate - right.cross_estimate) < moved / 4).all()
    assert right.quotable.all() and not wrong.quotable.any()


@pytest.mark.slow
def test_a_bright_sky_whose_members_disagree_is_not_quotable_until_their_excess_is_ignored():
    survey, rng = Survey(), np.random.default_rng(4)
    eor, foreground = survey.skies(rng)
    positions_m = Instrument.of(survey.settings()).positions_m
    nights = nights_of(survey.members(10 * eor + foreground, rng), positions_m)
    weighed, plain = (
        estimate(nights, spectrum={"delay_edges_ns": EDGES_NS, "excess": excess})
        for excess in ("measure", "ignore")
    )
    assert not weighed.quotable.any() and "spectrum.excess=ignore" in weighed.warnings[0]
    assert plain.quotable.all() and plain.estimate.mean() == pytest.approx(100, rel=0.12)
