"""One set of amplitudes for all of an antenna's baselines."""

from itertools import combinations

import numpy as np
import pytest

from hydra_mpi import estimate_spectrum
from hydra_mpi.config.systematics import Reflection
from hydra_mpi.instrument.reflections import Ripple, fit_reflections
from hydra_mpi.numerics import complex_normal
from hydra_mpi.simulate import SimulationSettings, simulate_nights

FREQ_HZ = 150e6 + 1e5 * np.arange(64)
ANTENNAS = 8
DELAYS_NS = 1200 + 60 * np.arange(ANTENNAS)
TRUE = 3e-3 * np.exp(2j * np.pi * (np.outer(1e-9 * DELAYS_NS, FREQ_HZ) + np.arange(8)[:, None] / 7))
SMOOTH = np.polynomial.legendre.legvander(np.linspace(-1, 1, 64), 4) + 0j


def entries(amplitude=3e-3):
    return [
        Reflection(antenna=antenna, delay_ns=delay_ns, width_ns=0, amplitude=amplitude)
        for antenna, delay_ns in enumerate(DELAYS_NS.tolist())
    ]


def gain(first, second):
    return (1 + TRUE[first]) * (1 + TRUE[second]).conj()


def groups(noise, sky=0.0, seed=0):
    """Antennas in a row. `sky` is the rms of what each group's members share."""
    rng, skies = np.random.default_rng(seed), np.random.default_rng(99)
    shared = sky * complex_normal(skies, (ANTENNAS, 64))
    found = {}
    for i, j in combinations(range(ANTENNAS), 2):
        values = gain(i, j) - 1 + shared[j - i] + noise * complex_normal(rng, (64,))
        found.setdefault(j - i, []).append(Ripple((i, j), values, np.full(64, noise**-2)))
    return [(SMOOTH, ripples) for ripples in found.values()]


def autos(share=1.0):
    bandpass = 0.2 * np.linspace(-1, 1, 64) ** 2
    return {at: bandpass + np.log(np.abs(1 + share * TRUE[at]) ** 2) for at in range(ANTENNAS)}


def solved(given, autos, listed=None):
    found = fit_reflections(given, autos, listed or entries(), FREQ_HZ)
    return {
        ripple.antennas: solution
        for (_, ripples), own in zip(given, found, strict=True)
        for ripple, solution in zip(ripples, own, strict=True)
    }


def worst(solutions):
    return max(np.abs(one.gain - gain(*pair)).max() for pair, one in solutions.items())


def test_autocorrelations_alone_settle_faint_foregrounds():
    solutions = solved(groups(noise=0.1), autos())
    assert worst(solutions) < 2e-4 < 2e-3 < worst(solved(groups(noise=0.1), {}))
    assert all(one.settled == pair and not len(one.errors) for pair, one in solutions.items())


@pytest.mark.parametrize("share", [0.0, 0.7])
def test_bright_baselines_overrule_an_autocorrelation_that_differs(share):
    assert worst(solved(groups(noise=1e-4), autos(share))) < 2e-4


def test_a_sky_that_a_group_shares_changes_nothing():
    plain, bright = (solved(groups(noise=1e-2, sky=sky), autos()) for sky in (0.0, 1.0))
    for pair, solution in plain.items():
        np.testing.assert_allclose(bright[pair].gain, solution.gain, atol=1e-10)
        assert len(bright[pair].errors) == len(solution.errors)


def test_the_stated_errors_are_those_that_occur():
    stated, found = [], []
    for seed in range(10):
        for pair, solution in solved(groups(noise=3e-3, seed=seed), {}).items():
            stated.append(np.sum(np.abs(solution.errors) ** 2))
            found.append(np.sum(np.abs(solution.gain - gain(*pair)) ** 2))
    assert np.mean(found) / np.mean(stated) == pytest.approx(1, abs=0.4)


def test_a_baseline_with_no_group_and_no_autocorrelation_fits_its_own():
    (solution,) = solved(groups(noise=1e-3)[-1:], {}, entries(amplitude=None)).values()
    assert solution.settled == () and np.all(solution.gain == 1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_spectrum_pays_less_for_antennas_and_loses_no_signal():
    listed = [
        {"antenna": antenna, "delay_ns": 2000 + 40 * antenna, "amplitude": 3e-3}
        for antenna in range(7)
    ]

    def estimate(bandpower, present, **systematics):
        settings = {
            "array": {"antennas": 7},
            "band": {"start_MHz": 150, "channels": 32, "spacing_kHz": 100},
            "times": {"count": 16, "step_s": 20},
            "eor": {"bandpower": bandpower},
            "foregrounds": {"power": 1e3},
            "noise": {"variance": 1},
            "systematics": {"reflections": present},
        }
        return estimate_spectrum(
            simulate_nights(SimulationSettings.model_validate(settings)).nights,
            spectrum={"delay_edges_ns": [1000, 1900, 2350, 5000]},
            sampler={"chains": 1, "draws": 8},
            systematics=systematics,
        )

    exact = [entry | {"width_ns": 0} for entry in listed]
    own = [{"delay_ns": entry["delay_ns"], "width_ns": 0} for entry in listed[::3]]
    control, shared = estimate(0, []), estimate(0, listed, reflections=exact)
    assert estimate(0, listed).estimate[1] > control.estimate[1] + 3 * control.error[1]
    assert (np.abs(shared.estimate - control.estimate) < control.error).all()
    assert (shared.noise_bandpower < 1.1 * control.noise_bandpower).all()
    assert estimate(0, listed, reflections=own).error[1] > 3 * shared.error[1]
    bright = estimate(10, listed, reflections=exact).estimate / estimate(10, []).estimate
    np.testing.assert_allclose(bright, 1, atol=0.03)
