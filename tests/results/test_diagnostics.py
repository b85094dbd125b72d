import numpy as np
import pytest
from arviz_stats.base import array_stats

from hydra_mpi.parameters import PARAMETERS
from hydra_mpi.results import diagnostics
from hydra_mpi.results.diagnostics import converged, diagnose, diagnose_parameter
from tests.results.made_up import autoregressive, configure, make_chain, make_record


@pytest.mark.parametrize("length", [8, 101, 400])
def test_diagnostics_equal_those_of_arviz(length, monkeypatch):
    monkeypatch.setattr(diagnostics, "BLOCK", 2 * 3 * length)
    draws = np.exp(autoregressive(np.random.default_rng(1), (3, length, 5), 0.6))
    draws[..., 1] = np.repeat(draws[:, :, 1], 2, axis=1)[:, :length]  # Ties, as from rejections.
    draws[0, :, 2] += 1
    axes = {"chain_axis": 0, "draw_axis": 1}
    ours = diagnose(draws)
    assert ours.rhat == pytest.approx(array_stats.rhat(draws, method="rank", **axes))
    assert ours.ess_bulk == pytest.approx(array_stats.ess(draws, method="bulk", **axes))
    tail = array_stats.ess(draws, method="tail", prob=(0.05, 0.95), **axes)
    assert ours.ess_tail == pytest.approx(tail)
    mean = array_stats.ess(draws, method="mean", **axes)
    assert ours.correlation_time == pytest.approx(3 * (length // 2 * 2) / mean)


@pytest.mark.parametrize("scale", [1.0, 1e-20])
def test_correlation_time_of_a_known_process(scale):
    found = diagnose(scale * autoregressive(np.random.default_rng(2), (4, 10_000, 2), 0.8))
    assert found.correlation_time == pytest.approx(9, rel=0.2)
    assert found.ess_bulk == pytest.approx(40_000 / 9, rel=0.2)


def test_rhat_sees_a_shift_a_wider_chain_and_a_drift_in_one_chain():
    draws = np.random.default_rng(3).normal(size=(4, 1000, 3))
    draws[0, :, 1] += 1.5
    draws[0, :, 2] *= 4
    assert list(diagnose(draws).rhat > 1.05) == [False, True, True]
    alone = draws[1:2, :, :2] + np.linspace(0, 3, 1000)[:, None] * [0, 1]
    assert list(diagnose(alone).rhat > 1.05) == [False, True]


def test_a_stuck_parameter_is_unconverged_but_a_held_one_is_not_judged():
    draws = np.random.default_rng(4).normal(size=(2, 100, 3))
    draws[:, :, 0] = 1
    draws[1, :, 1] = 0
    found = diagnose(draws)
    assert list(found.rhat[:2]) == [np.inf, np.inf]
    assert list(found.ess_bulk > 1) == [False, False, True]
    assert np.isnan(diagnose(draws, held=True)).all()


def test_an_amplitude_is_as_bad_as_its_worse_part():
    rng = np.random.default_rng(5)
    slow = autoregressive(rng, (2, 1000, 1), 0.95)
    found = diagnose_parameter(
        make_record(), PARAMETERS[1], rng.normal(size=slow.shape) + 1j * slow
    )
    assert np.array_equal(found, diagnose(slow))


def test_converged_tests_only_the_targets_that_are_set():
    record = make_record()
    chains = [make_chain(record, 400, seed) for seed in range(2)]
    assert converged(record, chains, 200, 1.05)
    assert not converged(record, chains, 5000, None)
    apart = [chains[0], make_chain(record, 400, seed=2, level=2)]
    assert not converged(record, apart, None, 1.05)
    assert not converged(record, [make_chain(record, 4)], 1, None)
    assert not converged(record, [], 1, None)


def test_with_only_the_sky_free_every_draw_counts():
    record = make_record(configure(sampler={"fixed": {"bandpower": True, "systematics": True}}))
    chains = [make_chain(record, 50, level=0)] * 2
    assert converged(record, chains, 100, 1.01)
    assert not converged(record, chains, 101, 1.01)
