import numpy as np
import pytest
from pyuvdata import GaussianBeam, UVBeam

from hydra_mpi.config.values import validate
from hydra_mpi.errors import InputError
from hydra_mpi.model.beam import from_uvbeam, resolve_beam

SIGMA_RAD = 0.1


def resolve(beam, diameter_m=None, freq_Hz=150e6, pol="pI"):
    return resolve_beam(validate({"beam": beam}).beam, diameter_m, freq_Hz, pol)


def gridded(beam_type, **grid):
    grid = grid or {
        "axis1_array": np.radians(np.arange(0, 360, 30.0)),
        "axis2_array": np.radians(np.arange(0, 90.1, 0.25)),
    }
    beam = GaussianBeam(sigma=SIGMA_RAD, sigma_type="power")
    return beam.to_uvbeam(np.array([140e6, 160e6]), beam_type, **grid)


def test_a_dish_takes_the_settings_diameter_before_the_files():
    assert resolve({}) is None
    assert resolve({}, 14).sigma_rad == pytest.approx(1.03 * 2 / 14 / 2.355, rel=1e-3)
    assert resolve({"diameter_m": 7}, 14) == resolve({}, 7)


@pytest.mark.parametrize("beam_type", ["power", "efield"])
@pytest.mark.parametrize("pol", ["pI", "xx"])
def test_a_beam_file_gives_its_gaussians_area(tmp_path, beam_type, pol):
    gridded(beam_type).write_beamfits(str(path := tmp_path / "beam.fits"))
    beam = resolve({"type": "uvbeam", "file": path}, freq_Hz=140e6, pol=pol)
    analytic = resolve({"type": "gaussian", "fwhm_deg": np.degrees(2.3548 * SIGMA_RAD)})
    assert beam.omega_pp_sr == pytest.approx(analytic.omega_pp_sr, rel=0.005)
    assert beam.sigma_rad == pytest.approx(SIGMA_RAD, rel=0.005)


def test_a_healpix_beam_agrees_with_pyuvdata_and_is_left_as_it_was():
    beam = gridded("efield", pixel_coordinate_system="healpix", nside=32)
    omega_pp_sr = from_uvbeam(beam, 160e6, "xx").omega_pp_sr
    assert beam.beam_type == "efield"
    beam.efield_to_power(calc_cross_pols=False)
    beam.peak_normalize()
    assert omega_pp_sr == pytest.approx(beam.get_beam_sq_area("xx")[1])


def test_a_beam_that_cannot_serve_is_refused(tmp_path):
    (path := tmp_path / "beam.fits").write_text("not a beam")
    with pytest.raises(InputError, match=r"cannot read .*beam\.fits"):
        resolve({"type": "uvbeam", "file": path})
    with pytest.raises(InputError, match="covers 140 to 160 MHz"):
        from_uvbeam(gridded("power"), 60e6, "pI")


@pytest.mark.parametrize(
    ("beam", "message"),
    [({"type": "gaussian"}, "needs fwhm_deg"), ({"fwhm_deg": 9}, "goes with type: gaussian")],
)
def test_keys_must_suit_the_type(beam, message):
    with pytest.raises(InputError, match=message):
        resolve(beam)


@pytest.mark.parametrize(
    ("name", "pols"),
    [("pstokes_power", "pI pQ pU pV"), ("dipole_power", "xx xy"), ("efield", "yy yx")],
)
def test_every_polarisation_has_hera_pspecs_area(name, pols):
    from hera_pspec.data import DATA_PATH
    from hera_pspec.pspecbeam import PSpecBeamUV

    beam = UVBeam.from_file(f"{DATA_PATH}/HERA_NF_{name}.beamfits").select(
        freq_chans=[12, 13], inplace=False
    )
    theirs = PSpecBeamUV(beam.copy())
    for pol in pols.split():
        ours = from_uvbeam(beam, beam.freq_array[0], pol)
        assert ours.omega_pp_sr == pytest.approx(theirs.power_beam_sq_int(pol)[0], rel=1e-3)
