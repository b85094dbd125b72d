"""Interference and earlier processing are named from the data, and the advice works."""

import re
import warnings

import numpy as np
import pytest
import yaml

from hydra_mpi import sample
from hydra_mpi.data.quality import CAUSES
from hydra_mpi.notices import warning_texts
from tests.data import processed
from tests.data.forms import load_all
from tests.data.processed import any_clean, inpainted, interfered, observe, smoothed

at = np.s_
#: What is done to a clean baseline, and the one kind of warning that it must get.
CASES = {
    "fringe-rate filter": (lambda rng, d: processed.fringe_filtered(d), "filtered_time"),
    "main-lobe filter": (lambda rng, d: processed.main_lobe_filtered(d), "filtered_time"),
    "mean of 2 times": (lambda rng, d: smoothed(d, [1, 1], 0), "filtered_time"),
    "mean of 5 times": (lambda rng, d: smoothed(d, [1] * 5, 0), "filtered_time"),
    "delay low-pass": (lambda rng, d: processed.delay_filtered(d), "filtered_frequency"),
    "Hann smoothing": (lambda rng, d: smoothed(d, [1, 2, 1], 1), "filtered_frequency"),
    "no foregrounds": (lambda rng, d: processed.without_foregrounds(d), "notched_frequency"),
    "no time average": (lambda rng, d: processed.without_mean(d), "notched_time"),
    "in-painted gap": (lambda rng, d: inpainted(d, at[:, 10:16]), "inpainted"),
    "in-painted channels": (lambda rng, d: inpainted(d, at[:, [5, 12, 19]]), "inpainted"),
    "in-painted block": (lambda rng, d: processed.inpainted_in_2d(d, at[9:22, 5:20]), "inpainted"),
    "in-painted times": (lambda rng, d: processed.inpainted_in_2d(d, at[[7, 15]]), "inpainted"),
    "mostly in-painted": (lambda rng, d: processed.inpainted_in_2d(d, at[:, :30]), "inpainted"),
    "one burst": (lambda rng, d: interfered(rng, d, at[5, 9], 40, True), "interference"),
    "steady carrier": (lambda rng, d: interfered(rng, d, at[:, 9], 10, True), "interference"),
    "broad transmitter": (lambda rng, d: interfered(rng, d, at[:, 9:15], 300), "interference"),
    "lightning": (lambda rng, d: interfered(rng, d, at[7], 30), "interference"),
}


def causes(baseline):
    return [notice.kind for notice in baseline.notices if notice.kind in CAUSES]


def only_warning(baseline):
    (text,) = warning_texts(baseline.notices)
    return text


def advised_flags(text):
    return yaml.safe_load(re.search(r'--set "data.flag_MHz=(.*?)"', text)[1])


@pytest.mark.parametrize("case", CASES)
def test_each_cause_gets_its_one_warning(case):
    rng = np.random.default_rng(0)
    change, kind = CASES[case]
    baseline = change(rng, observe(rng)).load()
    assert causes(baseline) == [kind]
    assert only_warning(baseline) == baseline.notices[0].text


@pytest.mark.parametrize("count", [8, pytest.param(200, marks=pytest.mark.slow)])
def test_clean_baselines_are_left_alone(count):
    alarms = 0
    for seed in range(count):
        rng = np.random.default_rng([count, seed])
        data = any_clean(rng)
        data = processed.uneven(rng, data) if seed % 2 else data
        baseline = data.load(variance=1.0)
        np.testing.assert_array_equal(baseline.weights, data.nsamples * ~data.flags)
        alarms += bool(causes(baseline))
    print(f"{alarms} false alarms in {count}")
    assert alarms <= count // 100


@pytest.mark.parametrize("times", [1, 2, 3, 5, 9, 65])
def test_any_shape_and_flags_can_be_examined(times):
    rng = np.random.default_rng(times)
    for channels, share in (2, 0), (12, 0), (13, 0.6), (65, 0.95):
        data = observe(rng, times, channels)
        data.flags |= rng.random(data.flags.shape) < share
        data.flags[0, 0] = False
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            assert data.load(variance=1.0).shape == (times, channels)
            data.vis[:] = 1
            assert data.load(variance=1.0).shape == (times, channels)


@pytest.mark.parametrize("case", ["fringe-rate filter", "mean of 5 times", "Hann smoothing"])
def test_the_advice_on_a_filter_restores_the_noise(case):
    rng = np.random.default_rng(1)
    data = CASES[case][0](rng, observe(rng, channels=64))
    assert "set noise.filtered=true" in only_warning(data.load())
    assert "in place of the variance given" in only_warning(data.load(variance=0.15))
    weighed = data.load(filtered=True)
    assert weighed.noise_variance == pytest.approx(1, abs=0.25)
    assert "chi-square is rightly under 1" in only_warning(weighed)


def test_filtered_changes_nothing_if_the_noise_is_white():
    data = observe(np.random.default_rng(2))
    np.testing.assert_array_equal(data.load(filtered=True).weights, data.load().weights)
    assert "the noise looks white" in data.load(filtered=True).notices[0].text


def test_the_delays_that_a_filter_took_are_named():
    data = observe(np.random.default_rng(3), channels=96)
    low_pass = processed.delay_filtered(data, 1500).load().notices[0]
    assert low_pass.values["delay_ns"] == pytest.approx(1700, abs=300)
    high_pass = processed.without_foregrounds(data, 500).load().notices[0]
    assert 500 < high_pass.values["delay_ns"] < 1100


@pytest.mark.slow
def test_filtered_data_give_the_band_powers_of_unfiltered_data():
    data = observe(np.random.default_rng(4), channels=32)

    def powers(data, **noise):
        posterior = sample(
            *(data.vis, data.freq_Hz, data.time_s),
            uvw_m=[data.length_m, 0, 0],
            latitude_deg=processed.LATITUDE_DEG,
            beam={"diameter_m": 14},
            noise=noise,
            sampler={"chains": 1, "draws": 200, "seed": 1},
        )
        outside = np.abs(posterior.delay_ns) > 1000
        return np.median(posterior.bandpower, axis=(0, 1))[outside]

    filtered = processed.fringe_filtered(data)
    assert np.median(powers(filtered, filtered=True) / powers(data)) == pytest.approx(1, abs=0.25)


class TestRealData:
    @pytest.mark.parametrize(
        ("name", "band"),
        [
            ("hera/phase1-53-54", [117, 132]),
            ("hera/phase1-53-54", [150.3, 167.8]),
            ("hera/phase2-night-2", None),
            ("hera/raw-1", [155, 165]),
            ("paper/case3", None),
        ],
    )
    def test_clean_bands_get_no_warning(self, data_dir, name, band):
        for baseline in load_all(data_dir / f"{name}.uvh5", freq_MHz=band).values():
            assert not warning_texts(baseline.notices)

    def test_inpainting(self, data_dir):
        def load(**settings):
            path = data_dir / "hera/inpainted.uvh5"
            return next(iter(load_all(path, freq_MHz=[111.6, 116.4], **settings).values()))

        text = only_warning(load())
        assert "look in-painted" in text
        where = load(flags=data_dir / "hera/inpainted-where.h5")
        assert where.noise_variance == pytest.approx(4.38, abs=0.01)
        assert not warning_texts(where.notices)
        # The noise falls across the band, so compare over the same channels.
        advised = load(flag_MHz=advised_flags(text))
        both = load(flag_MHz=advised_flags(text), flags=data_dir / "hera/inpainted-where.h5")
        assert advised.noise_variance == pytest.approx(both.noise_variance, rel=0.1)

    def test_interference(self, data_dir):
        path, band = data_dir / "hera/raw-1.uvh5", [135, 140]
        for key, baseline in load_all(path, freq_MHz=band).items():
            text = warning_texts(baseline.notices)[0]
            assert re.match(r"Unflagged interference.* to 137.[6-9]\d MHz", text)
            flagged = load_all(path, freq_MHz=band, flag_MHz=advised_flags(text))[key]
            assert not warning_texts(flagged.notices)


def test_the_nulls_of_a_bright_reflection_are_not_inpainting():
    rng = np.random.default_rng(5)
    data = observe(rng, times=48, channels=32, eor=0)
    fringe = np.sin(np.pi * np.arange(48) / 12)[:, None]
    data.vis += 12 * fringe * np.exp(2j * np.pi * 2.5e-6 * data.freq_Hz)
    assert causes(data.load(variance=1.0)) == []
