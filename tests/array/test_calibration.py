"""The estimate, its errors and the measured noise, over many realisations."""

from dataclasses import replace

import numpy as np
import pytest

import hydra_mpi
from benchmarks import spectrum_loss
from benchmarks.redundant import Survey
from hydra_mpi import array
from hydra_mpi.array.reduce.noise import measure_noise
from hydra_mpi.array.toeplitz import bin_covariances, lags
from hydra_mpi.fitting.foregrounds import build_foregrounds
from hydra_mpi.likelihood.projection import Projection
from hydra_mpi.numerics import complex_normal
from tests.array.pipeline import configure, errors, real_nights, spectrum_of


@pytest.mark.parametrize(("times", "step_s"), [(10, 20), (24, 300)])
def test_the_measured_noise_is_unbiased_under_a_bright_sky(times, step_s):
    """The mean that matters is that of the noise under the weights that came from it."""
    survey = Survey([(0, 0), (14.6, 0)], nights=1, times=times, step_s=step_s, channels=32)
    survey = replace(survey, flagged=0.15, beam="gaussian")
    rng, config = np.random.default_rng(0), configure()
    eor, foreground = survey.skies(rng)
    bins = bin_covariances(np.array([0.15, 0.3, 0.5]), 32)
    found = []
    for _ in range(300):
        baseline = survey.members(10 * eor + foreground, rng)[0].baseline
        basis = build_foregrounds(baseline, config.foregrounds).basis
        projection = Projection.of(1.3 * baseline.weights, basis)
        cleaned = projection.clean(projection.roots * baseline.vis)
        group = array.make_group([baseline], config)
        factor, sums, _ = measure_noise(cleaned, projection, baseline.time_s, group)
        assert sums.unmeasured == 0
        found.append(bins @ lags(sums.measured) / (bins @ lags(sums.expected)) * factor[0] / 1.3)
    assert (np.abs(np.mean(found, axis=0) - 1) < 4 * np.std(found, axis=0) / 300**0.5).all()


@pytest.mark.slow
@pytest.mark.parametrize("bandpower", [0.003, 30])
def test_the_errors_are_honest(bandpower):
    survey = Survey(antennas=4, times=24, step_s=100, channels=32, beam="gaussian")
    beam, edges = (
        {"type": "gaussian", "fwhm_deg": 8.35},
        {"delay_edges_ns": [2000, 3000, 4000, 5000]},
    )
    found = [
        spectrum_of(survey.observe(bandpower, seed), beam=beam, spectrum=edges)
        for seed in range(30)
    ]
    estimates, stated = np.array([[each.estimate, errors(each)] for each in found]).swapaxes(0, 1)
    assert abs(estimates.mean() - bandpower) < 3 * stated.mean() / estimates.size**0.5
    assert 0.8 < estimates.std() / stated.mean() < 1.25
    assert sum(each.suspect.any() for each in found) <= 3


@pytest.mark.slow
def test_the_spectrum_of_one_baseline_is_that_of_a_run_with_bins():
    survey = Survey([(0, 0), (14.6, 0)], nights=1, times=48, channels=32, beam="gaussian")
    (member,) = survey.observe(1.0, seed=0)
    baseline, beam = member.baseline, {"type": "gaussian", "fwhm_deg": 8.35}
    posterior = hydra_mpi.sample(
        *(baseline.vis, baseline.freq_Hz, baseline.time_s),
        weights=baseline.weights,
        uvw_m=baseline.uvw_m,
        latitude_deg=baseline.latitude_deg,
        beam=beam,
        eor={"bin_width_ns": 1700},
        sampler={"seed": 0, "chains": 2, "draws": 500},
    )
    # The run's bins hold whole delays, 312.5 ns apart: 6 to 10, and 11 to 16.
    edges = {"delay_edges_ns": [5.5 * 312.5, 10.5 * 312.5, 5000]}
    ours = spectrum_of([member], beam=beam, spectrum=edges, sampler={"draws": 1000}).draws.bandpower
    theirs = posterior.bandpower[..., [16 + 8, 16 + 13]]
    offsets = (np.median(ours, (0, 1)) - np.median(theirs, (0, 1))) / theirs.std(axis=(0, 1))
    print("The medians differ by", offsets, "σ; widths", ours.std((0, 1)) / theirs.std((0, 1)))
    assert (np.abs(offsets) < 1).all()
    np.testing.assert_allclose(ours.std(axis=(0, 1)), theirs.std(axis=(0, 1)), rtol=0.3)


@pytest.mark.slow
def test_the_real_nights_are_clean_but_for_their_crosstalk(data_dir):
    members = real_nights()
    spectrum = spectrum_of(members, **spectrum_loss.SETTINGS)
    assert np.flatnonzero(spectrum.suspect).tolist() == [1]
    assert (spectrum.estimate[[0, 2]] < 0.03).all()
    assert (np.abs(spectrum.estimate[3:]) < 3 * errors(spectrum)[3:]).all()
    assert errors(spectrum)[3:].mean() < 0.6 * 6.5e-3

    rng, power = np.random.default_rng(0), 1.0
    # Within these three minutes the sky hardly changes but for its fringe.
    skies = {}
    for member in members:
        vector_m, baseline = member.baseline.uvw_m, member.baseline
        sign = 1 if vector_m[0] + 0.1 * vector_m[1] > 0 else -1
        name = tuple(np.rint(sign * vector_m[:2] / [7.3, 12.65]) + 0.0)
        sky = skies.setdefault(name, complex_normal(rng, (96,)))
        rate_Hz = array.make_group([baseline], configure()).kernel.fringe_rate_Hz
        fringe = np.exp(2j * np.pi * rate_Hz * baseline.time_s)[:, None]
        baseline.vis[:] += (baseline.weights > 0) * fringe * (sky if sign > 0 else sky.conj())
    added = spectrum_of(members, **spectrum_loss.SETTINGS)
    assert len(skies) == 14 and added.estimate[3:].mean() == pytest.approx(power, rel=0.1)
