"""The array's algebra and its posterior, against dense linear algebra and quadrature."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from benchmarks.redundant import Survey
from hydra_mpi import array
from hydra_mpi.array.reduce import member, noise
from hydra_mpi.array.reduce.sums import Gaussian, NoiseSums
from hydra_mpi.array.solve import block, draws, passes, profiles
from hydra_mpi.array.solve.approximation import Approximation
from hydra_mpi.array.solve.modes import Modes
from hydra_mpi.array.toeplitz import bin_covariances, matrices
from hydra_mpi.checks.estimator import notices_of
from hydra_mpi.fitting.foregrounds import build_foregrounds
from hydra_mpi.fitting.systematics import build_systematics
from hydra_mpi.fitting.systematics.crosstalk import crosstalk_basis
from hydra_mpi.likelihood.gain_fit import fit_gain
from tests.array.dense import Dense, bin_covariance
from tests.array.pipeline import configure, reduce_groups, solve_groups

EDGES_NS = [0, 2800, 5000]
FOREGROUNDS = {"basis": "legendre", "modes": 4}
REFLECTION = {"reflections": [{"delay_ns": 3500, "width_ns": 0, "antenna": 0}]}
CROSSTALK = {"crosstalk": [{"delay_ns": [3900, 3900]}]}
GAUSSIAN = {"type": "gaussian", "fwhm_deg": 8.4}


@pytest.fixture(autouse=True)
def known_noise(monkeypatch):
    """The dense calculation knows the noise, so here it is not measured."""

    def as_stated(cleaned, *_):
        times, channels = cleaned.shape
        white = np.eye(channels)
        return noise.Noise(np.ones(times), NoiseSums(white, white, 1e-12, 0.0), abs(cleaned))

    monkeypatch.setattr(member, "measure_noise", as_stated)


def problem(systematics, bandpower, vector=(14.6, 0), nights=1, times=24, **sections):
    survey = Survey([(0, 0), vector], nights=nights, times=times, channels=16, beam="gaussian")
    members = survey.observe(bandpower, seed=1)
    if "reflections" in systematics:
        ripple = 1 + 0.01 * np.exp(2j * np.pi * 3500e-9 * members[0].baseline.freq_Hz)
        members = [each.with_vis(each.baseline.vis * ripple) for each in members]
    config = configure(
        spectrum={"delay_edges_ns": EDGES_NS},
        foregrounds=FOREGROUNDS,
        systematics=systematics,
        beam=GAUSSIAN,
        **sections,
    )
    groups, statistics = reduce_groups(members, config)
    baselines, gains, templates = [each.baseline for each in members], [], []
    for each in baselines:
        foregrounds = build_foregrounds(each, config.foregrounds)
        modes = build_systematics(each, foregrounds, config.systematics)[0].modes
        fit = fit_gain(each.vis, each.weights, foregrounds.basis, modes, 100.0)
        additive = crosstalk_basis(each, config.systematics).dense()
        gains.append(fit.gain)
        templates.append(np.concatenate([modes * fit.model / fit.gain, additive]))
    dense = Dense(baselines, groups[0], EDGES_NS, foregrounds.basis, gains, templates)
    return config, groups, statistics, dense


def likelihood_of(config, groups):
    bins = array.make_bins(config.spectrum, groups, [array.GroupUnits(None, None)])
    return passes.Likelihood(tuple(groups), bins, modes=Modes(1e12))


@pytest.mark.parametrize("vector", [(14.6, 0), (0, 14.6), (-60, 20)])
def test_the_likelihood_and_its_derivatives_are_the_dense_ones(vector):
    config, groups, (statistics,), dense = problem({}, 0.3, vector, nights=2, times=10)
    likelihood, bandpowers = likelihood_of(config, groups), np.array([0.5, 0.1])
    score = passes.Scores(likelihood, bandpowers)(statistics, 0)
    gradient, fisher = dense.gradient_and_fisher(bandpowers)
    assert score.log_likelihood == pytest.approx(dense.log_likelihood(bandpowers), abs=0.01)
    np.testing.assert_allclose(score.power - score.mean, gradient, atol=1e-3 * fisher.max() ** 0.5)
    np.testing.assert_allclose(score.fisher, fisher, rtol=1e-3)
    np.testing.assert_allclose(score.fine.sum(axis=1), fisher.sum(axis=1), rtol=1e-3)

    nodes = np.array([[0, 0.2, 3], [0, 0.4, 9]])
    profile = profiles.Profiles(likelihood, bandpowers, nodes)(statistics, 0)
    for number, node in np.ndindex(nodes.shape):
        moved = np.where(np.arange(2) == number, nodes[number, node], bandpowers)
        exact = passes.Exact(likelihood, moved[None])(statistics, 0)[0]
        assert exact == pytest.approx(dense.log_likelihood(moved), abs=0.02)
        assert profile.rise[number, node] == pytest.approx(exact - score.log_likelihood, abs=1e-5)
    plane = profiles.Planes(likelihood, bandpowers, nodes)(statistics, 0)[0]
    together = score.log_likelihood + profile.rise[0, :, None] + profile.rise[1] + plane
    corners = np.stack(np.meshgrid(*nodes, indexing="ij"), axis=-1).reshape(-1, 2)
    exact = passes.Exact(likelihood, corners)(statistics, 0)
    np.testing.assert_allclose(together.ravel(), exact, atol=1e-5)
    assert np.abs(plane).max() > 0.01
    shifted = dense.gradient_and_fisher(bandpowers + np.array([1e-6, 0]))[0]
    np.testing.assert_allclose(profile.curvature[0], (gradient - shifted) / 1e-6, rtol=0.01)


def test_the_curvature_of_a_very_bright_bin_keeps_its_digits(monkeypatch):
    covariances = bin_covariances(np.array([0, 0.2, 0.3, 0.5]), 32)
    bandpowers, white = np.array([0, 1e9, 0]), Gaussian(np.eye(32) + 0j, np.zeros(32, complex))
    result = block.filtered(white, block.signal_root(bandpowers, covariances))
    values = np.linalg.eigvalsh(matrices(covariances[1]))
    exact = np.sum((values / (1 + 1e9 * values)) ** 2)

    def error():
        return abs(block.fisher_lags(result, covariances)[1] @ covariances[1] / exact - 1)

    assert error() < 0.01
    monkeypatch.setattr(block, "ROUNDED", -np.inf)
    assert error() > 0.1


def test_a_fringe_rate_for_each_channel_is_the_dense_one():
    survey = Survey([(0, 0), (14.6, 0)], nights=1, times=12, channels=16)
    (only,) = survey.observe(0.3, seed=2)
    config = configure(spectrum={"delay_edges_ns": EDGES_NS}, foregrounds=FOREGROUNDS)
    group = array.make_group([only.baseline], config)
    # Centred on the segment, about whose middle the fringes are stopped.
    middle_s = group.locate(only.baseline.lst_rad)[0][1].mean()
    baseline = replace(only.baseline, lst_rad=only.baseline.lst_rad - 7.2921159e-5 * middle_s)
    group = replace(group, fringe_rates_Hz=np.linspace(-1e-3, 0, 16))
    sums = array.reduce_member(baseline, group, config, "only")
    statistics = array.combine(group, [array.Part(sums, True, True)])
    dense = Dense(
        [baseline], group, EDGES_NS, build_foregrounds(baseline, config.foregrounds).basis
    )
    exact = passes.Exact(likelihood_of(config, [group]), np.array([[0.5, 0.1]]))(statistics, 0)
    assert exact[0] == pytest.approx(dense.log_likelihood([0.5, 0.1]), abs=0.01)


def test_coloured_noise_passes_through_the_weights_as_the_data_do():
    """Beside a bright bin, far less of a noisy delay leaks than under the noise's own weights."""
    survey = Survey([(0, 0), (14.6, 0)], nights=1, times=8, channels=16, flagged=0)
    config = configure(spectrum={"delay_edges_ns": EDGES_NS}, foregrounds={"modes": 0})
    groups, (statistics,) = reduce_groups(survey.observe(0, seed=0), config)
    tone = np.exp(2j * np.pi * 0.35 * np.arange(16))
    colour = np.eye(16) + 9 * np.outer(tone, tone.conj())
    statistics = replace(statistics, noise=replace(statistics.noise, measured=colour))
    likelihood, ratios = likelihood_of(config, groups), []
    ((gaussian, _),) = likelihood.gaussians(statistics, 0)
    in_time = gaussian.precision[::16, ::16]
    bins = [bin_covariance(groups[0].freq_Hz, *edges) for edges in pairwise(EDGES_NS)]
    bins = np.array([np.kron(np.eye(len(in_time)), each) for each in bins])
    for bandpowers in ([0.0, 0.0], [0.0, 1e4]):
        signal = np.tensordot(bandpowers, bins, 1)
        inverse = np.linalg.inv(np.eye(len(signal)) + gaussian.precision @ signal)
        measured, white = (
            np.einsum("bij,ji->b", bins, inverse @ np.kron(in_time, each) @ inverse.conj().T).real
            for each in (colour, np.eye(16))
        )
        score = passes.Scores(likelihood, np.array(bandpowers))(statistics, 0)
        np.testing.assert_allclose(score.measured / score.white, measured / white, rtol=1e-5)
        ratios.append(measured[0] / white[0])
    assert ratios[1] - 1 < (ratios[0] - 1) / 5


def offsets(config, groups, statistics, dense, **options):
    """Return how far the posterior's mean and width are from quadrature's, in σ."""
    result = solve_groups(groups, statistics, config).draws
    mean, std = dense.compress().posterior([config.eor.bounds[1]] * 2, 30, **options)
    found = result.bandpower.mean(axis=(0, 1)), result.bandpower.std(axis=(0, 1))
    return result, np.abs([found[0] - mean, found[1] - std]).max(axis=0) / std


@pytest.mark.parametrize("bandpower", [0.02, 10])
@pytest.mark.parametrize("systematics", [{}, REFLECTION, CROSSTALK], ids=["none", "gain", "added"])
def test_the_posterior_is_the_dense_one(systematics, bandpower):
    sections = {"eor": {"bounds": [0, 10 * bandpower + 1]}, "sampler": {"draws": 1000}}
    worst = offsets(*problem(systematics, bandpower, **sections))[1]
    print(f"The posterior is within {worst.max():.3f} σ of the dense one.")
    assert worst.max() < 0.2


def test_the_log_uniform_posterior_is_the_dense_one():
    eor = {"prior": "log-uniform", "bounds": [1e-3, 2]}
    built = problem({}, 0.05, eor=eor, sampler={"draws": 1000})
    assert offsets(*built, log_uniform_from=1e-3)[1].max() < 0.1
    assert offsets(*built)[1].max() > 0.2


def test_metropolis_corrects_a_wrong_approximation(monkeypatch):
    built = problem({}, 1.0, eor={"bounds": [0, 11]}, sampler={"draws": 1000})
    right = Approximation.of

    def too_shallow(*arguments):
        return replace(form := right(*arguments), rise=0.4 * form.rise)

    monkeypatch.setattr(Approximation, "of", too_shallow)
    result, worst = offsets(*built)
    assert result.scatter > 0.1 and 0.3 < result.acceptance < 0.9 and worst.max() < 0.1
    monkeypatch.setattr(draws, "MOST_FLOPS", 0)
    result, worst = offsets(*built)
    assert result.acceptance is None and worst.max() > 0.3
    notices = notices_of(solve_groups(built[1], built[2], built[0]))
    assert "array_approximate_posterior" in [notice.kind for notice in notices]
