from dataclasses import replace

import numpy as np
import pytest

from hydra_mpi import InputError, plots
from hydra_mpi.plots.cases import match_truth
from tests.plots import making

AMPLITUDES = np.array(making.AMPLITUDES) @ [1, 1j]


def test_true_amplitudes_follow_the_runs_modes_not_the_simulations():
    baseline, truth = making.simulated()
    modes = [[-7, 1], *making.MODES[::-1]]
    posterior = making.sampled(
        baseline, systematics={"modes": modes}, sampler={"scheme": "map", "seed": 1}
    )
    expected = [0, *AMPLITUDES[::-1]]
    np.testing.assert_allclose(match_truth(posterior, truth).systematics, expected, atol=1e-9)


@pytest.mark.parametrize("fits", [True, False])
def test_bare_amplitudes_count_only_if_they_explain_the_data(tmp_path, fits):
    posterior, truth = making.ordinary()
    np.savez(
        tmp_path / "truth.npz",
        eor=truth.eor,
        foregrounds=truth.foreground,
        systematics=AMPLITUDES if fits else AMPLITUDES[::-1],
        ensemble_bandpower=0.01,
        noise_variance=truth.noise_variance,
    )
    matched = match_truth(posterior, tmp_path / "truth.npz")
    if fits:
        np.testing.assert_allclose(matched.gain, truth.gain)
    else:
        assert matched.gain is None
        assert matched.systematics is None


def test_the_truth_is_cropped_to_the_runs_selection():
    baseline, truth = making.simulated(systematics={"reflections": []})
    time_jd = 2458116.3 + baseline.time_s / 86400
    truth = replace(truth, freq_Hz=baseline.freq_Hz, time_jd=time_jd)
    times, channels = slice(3, 9), slice(2, 17)
    selected = replace(
        baseline,
        freq_Hz=baseline.freq_Hz[channels],
        time_s=baseline.time_s[:6],
        time_jd=time_jd[times],
        vis=baseline.vis[times, channels],
        weights=baseline.weights[times, channels],
    )
    posterior = making.sampled(selected, systematics={}, sampler={"scheme": "map", "seed": 1})
    matched = match_truth(posterior, truth)
    np.testing.assert_array_equal(matched.eor, truth.eor[times, channels])
    assert matched.bandpower.shape == posterior.delay_ns.shape


def test_the_truth_of_other_data_is_refused():
    posterior, _ = making.ordinary()
    with pytest.raises(InputError, match="another simulation"):
        plots.delay_spectrum(posterior, making.simulated(seed=5)[1])
    with pytest.raises(InputError, match="3 times and 20 channels"):
        plots.delay_spectrum(posterior, making.simulated(times={"count": 3})[1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: plots.traces({"a": p}), "one baseline's posterior"),
        (lambda p: plots.corner("run"), "one baseline's posterior"),
        (lambda p: plots.corner({str(n): p for n in range(7)}), "1 to 6 posteriors"),
        (lambda p: plots.corner(p, modes=[2]), "of 0 to 1"),
        (lambda p: plots.correlation(p, time=99), "Time 99"),
        (lambda p: plots.delay_spectrum(p, units="K"), "'data' or 'mK2'"),
        (lambda p: plots.delay_spectrum(p, "nowhere.h5"), "nowhere.h5"),
        (lambda p: plots.delay_spectrum({"a": p, "b": making.bare()[0]}), "differ in units"),
    ],
)
def test_misuse_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call(making.ordinary()[0])
