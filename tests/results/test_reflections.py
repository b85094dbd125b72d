import numpy as np
import pytest
from scipy.optimize import least_squares

from hydra_mpi.config.systematics import SystematicsSettings
from hydra_mpi.fitting.systematics import build_systematics
from hydra_mpi.model.model import Foregrounds, Record
from hydra_mpi.results.baseline.reflections import describe_reflection, fit_reflections
from tests.fitting.systematics.synthetic import BASIS, FREQ_HZ, normal, observe, tone

OFFSET_GHZ = (FREQ_HZ - FREQ_HZ.mean()) / 1e9


def ripple(delay_ns, amplitude, phase_rad):
    return amplitude * np.exp(1j * (2 * np.pi * OFFSET_GHZ * delay_ns + phase_rad))


def amplitudes_of(gain, **listed):
    """The least-squares amplitudes of a gain, and the record of their modes."""
    built, record = build_systematics(observe(), Foregrounds(BASIS), SystematicsSettings(**listed))
    design = built.modes.reshape(len(built.modes), -1).T
    field = np.broadcast_to(gain, built.modes.shape[1:]).ravel()
    return np.linalg.lstsq(design, field, rcond=None)[0], record | Record({"freq_Hz": FREQ_HZ})


def parameters(fit):
    return fit["delay_ns"], fit["amplitude"], fit["phase_rad"]


def test_neighbouring_reflections_are_told_apart_beside_an_index_mode():
    truths = [(1217.3, 0.02, 1.0), (1439.0, 0.01, -3.1), (-801.0, 0.03, 0.4)]
    gain = sum(ripple(*truth) for truth in truths) + tone(0.05, 1e9 / 9.6e6 * 18)
    ranges = [(0, 1200), (0, 1450), (1, 830)]
    reflections = [{"antenna": antenna, "delay_ns": delay} for antenna, delay in ranges]
    b, record = amplitudes_of(gain, modes=[[18, 0]], reflections=reflections)
    fits = fit_reflections(record, b[None, None])
    for fit, truth in zip(fits, truths, strict=True):
        assert parameters(fit) == pytest.approx(truth, rel=2e-4, abs=2e-3 * abs(truth[1]) + 1e-3)
        assert fit["amplitude"] == pytest.approx(truth[1], rel=1e-3)
        assert np.isnan([fit["delay_std_ns"], fit["amplitude_std"], fit["phase_std_rad"]]).all()
    assert [fit["antenna"] for fit in fits] == [0, 0, 1]
    assert describe_reflection(fits[2]).startswith("Antenna 1: delay -801.00 ns, amplitude 0.03,")


def test_uncertainties_are_those_of_a_least_squares_fit_to_the_gain():
    truth, std = (1217.3, 0.02, np.pi), 0.01
    b, record = amplitudes_of(ripple(*truth), reflections={"antenna": 0, "delay_ns": 1200})
    (fit,) = fit_reflections(record, b + std * normal(np.random.default_rng(0), 2, 900, len(b)))

    def misfit(x):
        return (np.sqrt(2 * 24) / std * (ripple(*x) - ripple(*truth))).view(float)

    jacobian = least_squares(misfit, truth).jac
    expected = np.sqrt(np.diag(np.linalg.inv(jacobian.T @ jacobian)))
    stds = fit["delay_std_ns"], fit["amplitude_std"], fit["phase_std_rad"]
    assert stds == pytest.approx(expected, rel=0.07)
    assert fit["delay_ns"] == pytest.approx(truth[0], abs=0.2 * expected[0])
    assert abs(fit["phase_rad"]) == pytest.approx(np.pi, abs=0.2 * expected[2])


def test_an_absent_reflection_and_one_outside_its_range_say_so():
    b, record = amplitudes_of(ripple(1240, 0.02, 0), reflections={"delay_ns": 1200, "width_ns": 40})
    draws = b + 0.01 * normal(np.random.default_rng(0), 1, 200, len(b))
    outside, absent = map(describe_reflection, fit_reflections(record, draws))
    assert "widen" in outside
    assert "not detected" in absent


def test_no_reflections_give_no_fits():
    b, record = amplitudes_of(0.0, modes=[[3, 0]])
    assert fit_reflections(record, b[None, None]) == []
