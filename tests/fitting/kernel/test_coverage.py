"""Whether intervals hold the truth: on simulated skies, and on the paper's simulation."""

from dataclasses import replace

import h5py
import numpy as np
import pytest

from benchmarks import coverage
from hydra_mpi.config.values import validate
from hydra_mpi.data import survey
from hydra_mpi.sampler import Chain
from hydra_mpi.search.modelling import build_model

CASES = {1: (3, 0), 2: (10, 0), 3: (3, 20)}
NOISE_VARIANCE = 6.47e-4


def test_correlated_intervals_hold_the_truth_where_independent_ones_fail():
    counts = dict.fromkeys(coverage.MODELS, 0)
    for seed in range(5):
        for observed in coverage.observe(seed, [(15, 0), (0, 15)], "crowded", flagged=0):
            for model in counts:
                found = coverage.held(*observed, coverage.BRIGHT, model, seed, draws=119)
                counts[model] += np.array(found)
    share = {model: held / total for model, (held, total) in counts.items()}
    # Of 130 intervals, the share of a right model has a standard deviation of 2%.
    assert share["correlated"] > 0.88
    assert share["independent"] < 0.6


def paper_config(case, files=()):
    first, rate = CASES[case]
    return validate(
        {
            "data": {"files": list(files)},
            "noise": {"variance": NOISE_VARIANCE},
            "foregrounds": {"basis": "legendre", "modes": 10},
            "eor": {"bounds": [1e-7, 1e-1]},
            "systematics": {"modes": [[first + n, rate] for n in range(4)]},
            "sampler": {"seed": 1, "burn_in": 30},
        }
    )


def paper_case(data_dir, case):
    catalog = survey(paper_config(case, [data_dir / f"paper/case{case}.uvh5"]))
    return catalog.load(catalog.keys[0])


def count_held(baseline, case, bandpower, amplitudes, count):
    config = paper_config(case)
    model = build_model(baseline, config)
    chain = Chain(model, config, 0)
    draws = [draw for draw in (chain.advance() for _ in range(30 + count)) if draw]
    low, high = np.quantile([draw["bandpower"] for draw in draws], [0.025, 0.975], axis=0)
    away = abs(np.arange(60) - 30) > 3
    held = np.sum(((low <= bandpower) & (bandpower <= high))[away])
    drawn = np.array([draw["systematics"] for draw in draws])
    worst = np.max(abs(drawn.mean(axis=0) - amplitudes) / drawn.std(axis=0))
    width_s = model.record.facts["kernel"]["width_s"]
    print(f"case {case}: {held} of 53 held, worst amplitude {worst:.2f} σ, width {width_s:.0f} s")
    assert worst < 2.5
    if held < 48:
        # With so few samples the uniform prior puts 7% of the intervals too high, and few too low.
        assert (bandpower <= high)[away].all()
        assert "few_samples" in [notice.kind for notice in model.record.notices]
    return held


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_papers_cases_hold_the_truth(data_dir, case):
    truth = np.load(data_dir / "paper/truth.npz")
    baseline = paper_case(data_dir, case)
    assert count_held(baseline, case, truth["ensemble_bandpower"], truth["systematics"], 1000) >= 48


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(("time", "channel"), [(123, 0), (0, 60), (123, 60)])
def test_other_times_and_channels_of_the_papers_simulation(data_dir, case, time, channel):
    truth = np.load(data_dir / "paper/truth.npz")
    with h5py.File(data_dir / "hydra-pspec/vis-eor-fgs.uvh5") as file:
        hands = np.isin(file["Header/polarization_array"], [-5, -6])
        sky = file["Data/visdata"][()][..., hands].sum(axis=-1).reshape(203, 120)
        freq_Hz = file["Header/freq_array"][()].ravel()[channel : channel + 60]
    assert np.allclose(sky[:80, :60], truth["eor"] + truth["foregrounds"])

    first, rate = CASES[case]
    amplitudes = np.zeros((80, 60), complex)
    amplitudes[rate, first : first + 4] = truth["systematics"]
    gain = 1 + np.fft.ifft2(amplitudes, norm="ortho")
    noise = np.random.default_rng([time, channel]).normal(size=(80, 60, 2)) @ [1, 1j]
    vis = gain * sky[time : time + 80, channel : channel + 60] + np.sqrt(NOISE_VARIANCE / 2) * noise
    original = paper_case(data_dir, case)
    # The level grows with frequency. `ensemble_bandpower` is the mean over all 203 times.
    with h5py.File(data_dir / "hydra-pspec/vis-eor.uvh5") as file:
        eor_power = abs(file["Data/visdata"][()][..., hands].sum(axis=-1).reshape(203, 120)) ** 2
    assert eor_power[:, :60].mean() == pytest.approx(truth["ensemble_bandpower"], rel=0.002)
    level = eor_power[:, channel : channel + 60].mean()
    baseline = replace(original, vis=vis, freq_Hz=freq_Hz)
    held = count_held(baseline, case, level, truth["systematics"], 1000)
    assert held >= (46 if (time, channel) == (0, 60) else 48)
