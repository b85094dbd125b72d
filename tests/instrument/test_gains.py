"""Antennas' gains are found from made-up measurements whose gains are known."""

from itertools import combinations

import numpy as np
import pytest

from hydra_mpi.instrument.gains import Measurements, amplitudes_from_noise, solve_gains

PLACES = np.array([east + 1j * north for north in range(3) for east in range(4)])
FIRST, SECOND = np.array(list(combinations(range(len(PLACES)), 2))).T
SETS = np.unique(PLACES[SECOND] - PLACES[FIRST], return_inverse=True)[1]
FEEDS = len(PLACES)


def solved(gains, spoilt=1.0):
    rng = np.random.default_rng(0)
    skies = np.exp(rng.standard_normal(SETS.max() + 1) * (1 + 2j))
    values = gains[FIRST] * gains[SECOND].conj() * skies[SETS] * spoilt
    measured = Measurements(FIRST, SECOND, SETS, values, np.full(len(values), 1e-3))
    return solve_gains(measured, np.zeros(FEEDS), np.ones(FEEDS, bool), FEEDS)


def test_low_flipped_and_scattered_gains_are_found_and_the_scale_is_kept():
    rng = np.random.default_rng(1)
    amplitudes = 1 + 0.05 * rng.standard_normal(FEEDS)
    amplitudes[1:] /= amplitudes[1:].mean()
    amplitudes[0] = 0.1
    gains = amplitudes * np.exp(0.3j * rng.standard_normal(FEEDS))
    gains[5] *= -1
    found = solved(gains)
    assert abs(found.gains) == pytest.approx(amplitudes, rel=0.01)
    # Phases are known but for a tilt, which no set of redundant baselines sees.
    assert found.departures == pytest.approx(1, abs=0.02) and not found.outliers.any()
    assert found.scale_error == pytest.approx(np.log(amplitudes[1:]).std() / FEEDS**0.5, rel=0.05)


def test_one_bad_baseline_is_not_blamed_on_its_antennas():
    found = solved(np.ones(FEEDS, complex), np.where(np.arange(len(SETS)) == 0, 0.3, 1))
    assert found.gains == pytest.approx(1, abs=0.01)
    assert np.flatnonzero(found.outliers).tolist() == [0]
    assert found.departures[0] == pytest.approx(0.3, abs=0.01)


def from_noise(levels, error=0.005):
    noise = 7 * levels[FIRST] * levels[SECOND]
    noise = noise * (1 + error * np.random.default_rng(2).standard_normal(len(noise)))
    return np.exp(amplitudes_from_noise(FIRST, SECOND, noise, np.full(len(noise), error), FEEDS))


def test_low_noise_is_a_low_gain_but_high_noise_is_no_high_gain():
    levels = np.r_[0.2, 2.0, np.ones(FEEDS - 2)]
    assert from_noise(levels) == pytest.approx(np.minimum(levels, 1), rel=0.01)


def test_noise_that_differs_only_by_chance_gives_no_gains():
    assert (from_noise(np.ones(FEEDS), error=0.05) == 1).all()
