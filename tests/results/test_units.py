from pathlib import Path

import numpy as np
import pytest
from astropy.cosmology import WMAP9, FlatLambdaCDM, Planck18

import hydra_mpi
from hydra_mpi import InputError
from hydra_mpi.config.values import validate
from hydra_mpi.data import Key, survey
from tests.results.made_up import configure, make_posterior

#: hera_pspec's default.
HERA = {"name": "LambdaCDM", "parameters": {"H0": 67.27, "Om0": 0.31353, "Ode0": 0.6844}}
GAUSSIAN = {"type": "gaussian", "fwhm_deg": 9.3}
BAND_HZ = 150e6 + 1e5 * (np.arange(80) - 39.5)


def short(config=None, **layout):
    return make_posterior(config, layout=layout, length=4)


def hera_pspec_factor(beam, freq_Hz):
    """hera_pspec scales the square of a mean over channels in mK, which is `P` over their count."""
    spacing_Hz, count = freq_Hz[1] - freq_Hz[0], len(freq_Hz)
    edges_Hz = freq_Hz[0] - spacing_Hz / 2, freq_Hz[-1] + spacing_Hz / 2
    scalar = beam.compute_pspec_scalar(*edges_Hz, count, num_steps=200, pol="pI", little_h=True)
    return scalar * beam.Jy_to_mK(freq_Hz.mean(), pol="pI")[0] ** 2 / count


def test_the_factor_and_wavenumbers_are_hera_pspecs():
    from hera_pspec.pspecbeam import PSpecBeamGauss

    posterior = short(configure(cosmology=HERA, beam=GAUSSIAN), freq_Hz=BAND_HZ)
    beam = PSpecBeamGauss(np.radians(9.3), np.linspace(100e6, 200e6, 50))
    assert posterior.mK2_factor == pytest.approx(hera_pspec_factor(beam, BAND_HZ), rel=0.02)
    z = beam.cosmo.f2z(150e6)
    assert posterior.redshift == pytest.approx(z)
    k_parallel = 1e-9 * posterior.delay_ns * beam.cosmo.tau_to_kpara(z)
    assert posterior.k_parallel == pytest.approx(k_parallel, rel=1e-4)
    assert posterior.k_perp == pytest.approx(15 * beam.cosmo.bl_to_kperp(z), rel=1e-4)


def test_a_uvbeam_gives_hera_pspecs_factor_from_a_file_or_from_python():
    from hera_pspec.data import DATA_PATH
    from hera_pspec.pspecbeam import PSpecBeamUV
    from pyuvdata import UVBeam

    path = Path(DATA_PATH) / "HERA_NF_pstokes_power.beamfits"
    beam = {"type": "uvbeam", "file": path}
    posterior = short(configure(cosmology=HERA, beam=beam), freq_Hz=BAND_HZ)
    expected = hera_pspec_factor(PSpecBeamUV(str(path)), BAND_HZ)
    assert posterior.mK2_factor == pytest.approx(expected, rel=0.02)
    again = short(freq_Hz=BAND_HZ).with_units(HERA, UVBeam.from_file(str(path)))
    assert again.mK2_factor == pytest.approx(posterior.mK2_factor)


def test_delta_squared_and_the_limits_follow_from_the_draws():
    p = make_posterior()
    k = np.sqrt(p.k_parallel**2 + p.k_perp**2)
    assert p.delta2_mK2 == pytest.approx(k**3 * p.power_mK2 / (2 * np.pi**2))
    assert p.upper_limit_mK2 == pytest.approx(np.percentile(p.power_mK2, 95, axis=(0, 1)))
    assert p.upper_limit_delta2_mK2 == pytest.approx(np.percentile(p.delta2_mK2, 95, axis=(0, 1)))


@pytest.mark.parametrize(
    ("pol", "convention", "ratio"), [("xx", "sum", 4), ("xx", "avg", 1), ("pI", "sum", 1)]
)
def test_one_hand_is_half_of_stokes_i_only_under_sum(pol, convention, ratio):
    posterior = short(key=Key(0, 1, pol), pol_convention=convention)
    assert posterior.mK2_factor == pytest.approx(ratio * short().mK2_factor)


def test_kelvin_steradians_agree_with_janskys():
    from astropy import units

    kelvin = (1 * units.Jy / units.sr).to_value("K", units.brightness_temperature(150 * units.MHz))
    assert short(vis_units="K str").mK2_factor * kelvin**2 == pytest.approx(short().mK2_factor)


@pytest.mark.parametrize(
    ("layout", "beam", "words"),
    [
        ({"vis_units": "uncalib"}, {}, "uncalibrated"),
        ({"dish_diameter_m": None}, {}, "set `beam`"),
        ({"freq_Hz": 1.5e9 + 1e5 * np.arange(8)}, {}, "no redshift"),
        ({}, {"type": "uvbeam", "file": "gone.beamfits"}, "gone.beamfits"),
    ],
)
def test_where_there_are_no_units_the_note_says_why(layout, beam, words):
    posterior = short(configure(beam=beam), **layout)
    assert posterior.power_mK2 is posterior.delta2_mK2 is posterior.upper_limit_mK2 is None
    assert words in posterior.units_note


def test_a_beam_can_be_given_afterwards():
    posterior = short(dish_diameter_m=None).with_units(beam={"diameter_m": 14})
    assert posterior.mK2_factor == short().mK2_factor
    with pytest.raises(InputError, match="UVBeam"):
        posterior.with_units(beam=14)
    with pytest.raises(InputError, match="astropy cosmology"):
        posterior.with_units(0.7)


@pytest.mark.parametrize(
    ("section", "cosmology"),
    [
        ({}, Planck18),
        ("WMAP9", WMAP9),
        ({"parameters": {"H0": 73}}, Planck18.clone(H0=73)),
        ({"name": "FlatLambdaCDM", "parameters": {"H0": 70, "Om0": 0.3}}, FlatLambdaCDM(70, 0.3)),
    ],
)
def test_the_config_and_python_name_the_same_cosmologies(section, cosmology):
    configured = short(configure(cosmology=section))
    assert configured.little_h == pytest.approx(cosmology.h)
    other = short(configure(cosmology="WMAP1"))
    assert other.mK2_factor != pytest.approx(configured.mK2_factor)
    assert other.with_units(cosmology).mK2_factor == pytest.approx(configured.mK2_factor)


@pytest.mark.parametrize(
    ("section", "words"),
    [
        ("Plank18", "Planck18"),
        ("FlatLambdaCDM", "H0, Om0"),
        ({"parameters": {"h": 0.7}}, "H0, Om0"),
        ({"parameters": {"H0": -70}}, "expanding"),
        ({"name": "LambdaCDM", "parameters": {"H0": 70, "Om0": 0, "Ode0": 3}}, "expanding"),
    ],
)
def test_a_bad_cosmology_is_refused_with_the_config(section, words):
    with pytest.raises(InputError, match=f"cosmology.*{words}"):
        validate({"cosmology": section})


@pytest.mark.filterwarnings("ignore:R-hat reaches")
def test_the_bayeseor_simulation_gives_its_own_power(data_dir):
    data = {"files": data_dir / "bayeseor" / "eor.uvh5", "pol_convention": "sum"}
    catalog = survey(validate({"data": data, "noise": {"variance": 1e-9}}))
    powers = []
    for key in catalog.keys:
        baseline = catalog.load(key)
        posterior = hydra_mpi.sample(
            baseline.vis,
            baseline.freq_Hz,
            baseline.time_s,
            weights=baseline.weights,
            uvw_m=baseline.uvw_m,
            vis_units=baseline.vis_units,
            beam=GAUSSIAN,
            eor={"time_model": "independent"},
            sampler={"chains": 1, "draws": 30, "burn_in": 10, "seed": 1},
        )
        away = ~posterior.foreground_dominated
        powers.append(posterior.power_mK2[..., away].mean() / posterior.little_h**3)
    assert len(powers) == 15
    assert np.mean(powers) == pytest.approx(214777.66, rel=0.2)
