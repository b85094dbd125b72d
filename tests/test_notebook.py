import numpy as np
import pytest
from astropy import units
from astropy.cosmology import WMAP9

import hydra_mpi
from hydra_mpi import InputError
from hydra_mpi.results import Posterior
from tests.results.made_up import noise

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")

TIMES, CHANNELS, VARIANCE = 24, 16, 0.01
FREQ_HZ, TIME_S = 150e6 + 2e5 * np.arange(CHANNELS), 100.0 * np.arange(TIMES)
#: A spectrum that is lopsided in delay.
BANDPOWER = np.where(np.arange(CHANNELS) == 13, 30.0, 1.0)
_rng = np.random.default_rng(1)
_eor = np.fft.ifft(
    np.fft.ifftshift(np.sqrt(BANDPOWER) * noise(_rng, TIMES, CHANNELS), 1), norm="ortho"
)
SKY = _eor + 100 * noise(_rng, TIMES, 1)
VIS = SKY + np.sqrt(VARIANCE) * noise(_rng, TIMES, CHANNELS)
QUICK = {"chains": 2, "draws": 10, "burn_in": 5, "seed": 1}


def sample(**changes):
    arguments = {
        "vis": VIS,
        "freq_Hz": FREQ_HZ,
        "time_s": TIME_S,
        "noise": {"variance": VARIANCE},
        "foregrounds": {"basis": "legendre", "modes": 1},
        "eor": {"time_model": "independent"},
        "sampler": QUICK,
    }
    return hydra_mpi.sample(**arguments | changes)


def test_it_recovers_a_spectrum_and_leaves_no_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    posterior = sample(sampler=QUICK | {"draws": 200}, fields_every=100)
    assert type(posterior) is Posterior
    assert posterior.bandpower.shape == (2, 200, CHANNELS)
    assert posterior.eor.shape == (2, 2, TIMES, CHANNELS)
    away = ~posterior.foreground_dominated
    assert abs(np.log(posterior.median / BANDPOWER)[away]).max() < 4 / np.sqrt(TIMES)
    assert posterior.chisq.mean() == pytest.approx(1, abs=0.1)
    assert not list(tmp_path.iterdir())


def test_every_way_to_flag_and_to_weigh_gives_the_same_draws():
    flags = np.zeros(VIS.shape, bool)
    flags[:, 3] = True
    junk = np.where(flags, np.nan, VIS)
    expected = sample(flags=flags).bandpower
    for changes in (
        {"vis": junk},
        {"vis": np.ma.masked_array(VIS, flags)},
        {"vis": junk, "flags": flags[0].astype(int).tolist()},
        {"weights": ~flags / VARIANCE, "noise": None},
        {"nsamples": 2 * ~flags, "noise": {"variance": 2 * VARIANCE}},
        {"flags": flags, "foregrounds": {"basis": np.ones((CHANNELS, 1))}},
        {"flags": flags, "freq_Hz": (FREQ_HZ * units.Hz).to("MHz"), "time_s": TIME_S + 1e9},
    ):
        np.testing.assert_allclose(sample(**changes).bandpower, expected, rtol=1e-6)
    assert not np.allclose(sample().bandpower, expected, rtol=1e-3)
    assert np.isnan(junk[0, 3])


def test_the_defaults_need_only_the_three_arrays():
    rng = np.random.default_rng(2)
    vis = 10 + 0.1 * noise(rng, 32, 32)
    freq_Hz, time_s = 150e6 + 1e5 * np.arange(32), 10 * np.arange(32)
    posterior = hydra_mpi.sample(vis, freq_Hz, time_s, sampler=QUICK)
    assert posterior.facts["noise_variance"] == pytest.approx(0.01, rel=0.4)
    assert np.isfinite(posterior.bandpower).all()
    assert "uncalibrated" in posterior.units_note


def test_geometry_and_a_cosmology_give_units():
    posterior = sample(
        uvw_m=[14.6, 0, 0],
        latitude_deg=-30.7,
        vis_units="Jy",
        beam={"diameter_m": np.float32(14)},
        cosmology=WMAP9,
        eor={},
        systematics={"modes": np.array([[5, 0]])},
    )
    assert posterior.facts["kernel"]["source"] == "beam"
    assert posterior.little_h == WMAP9.h
    assert posterior.delta2_mK2.shape == (2, 10, CHANNELS)
    assert posterior.systematics.shape == (2, 10, 1)


def test_the_seed_that_was_drawn_is_recorded():
    first = sample(sampler=QUICK | {"seed": None})
    assert np.array_equal(sample(sampler=QUICK | {"seed": first.seed}).bandpower, first.bandpower)


def test_a_target_stops_the_same_chains_early():
    options = QUICK | {"draws": 1000, "target_ess": 40, "round_draws": 20}
    early = sample(sampler=options)
    draws = early.bandpower.shape[1]
    assert 20 < draws < 1000
    assert min(*early.ess_bulk, *early.ess_tail) >= 40
    assert np.array_equal(early.bandpower, sample(sampler=QUICK | {"draws": draws}).bandpower)


def test_warnings_reach_the_notebook():
    with pytest.warns(UserWarning, match="not converged"):
        sample()


@pytest.mark.parametrize(
    "options",
    [
        {"scheme": "map"},
        {"fixed": {"bandpower": True}, "draws": 200},
        {"fixed": {"systematics": True, "sky": True}, "draws": 200},
    ],
)
def test_peaks_and_held_steps_with_a_dead_time_get_no_warning(options):
    flags = (np.arange(TIMES) == 2)[:, None]
    posterior = sample(flags=flags, systematics={"modes": [[-5, 0]]}, sampler=QUICK | options)
    assert np.array_equal(np.isnan(posterior.foreground_mean).any(axis=1), flags[:, 0])
    assert posterior.warnings == ()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"vis": VIS.T}, "Transpose"),
        ({"vis": VIS[..., None]}, "one baseline and pol"),
        ({"vis": "a.uvh5"}, "vis must be an array"),
        ({"freq_Hz": FREQ_HZ / 1e6}, "not in MHz"),
        ({"freq_Hz": FREQ_HZ[::-1]}, "must ascend"),
        ({"freq_Hz": FREQ_HZ**1.5}, "evenly spaced"),
        ({"freq_Hz": FREQ_HZ * units.m}, "freq_Hz"),
        ({"time_s": 2459000 + TIME_S / 86400}, "Julian"),
        ({"time_s": 1 + TIME_S * 7.3e-5}, "LSTs"),
        ({"time_s": TIME_S * np.nan}, "finite"),
        ({"flags": np.ones(3)}, "does not broadcast"),
        ({"flags": 0.5}, "True or False"),
        ({"flags": True}, "all samples are flagged"),
        ({"weights": 1.0}, "whole noise"),
        ({"weights": -1.0, "noise": None}, "not negative"),
        ({"noise": {"added": "noise.npy"}}, "noise.added is for files"),
        ({"noise": 0.01}, "noise"),
        ({"uvw_m": 14.6}, "three finite"),
        ({"latitude_deg": 120}, "-90 to 90"),
        ({"key": (0, 1)}, "ant1, ant2, pol"),
        ({"key": (0, 1, "I")}, "one of pI"),
        ({"vis_units": "volts"}, "one of Jy"),
        ({"sampler": {"drawz": 5}}, "draws"),
        ({"cosmology": "Plank18"}, "Planck18"),
    ],
)
def test_bad_input_is_refused_by_name(changes, words):
    with pytest.raises(InputError, match=words):
        sample(**changes)
