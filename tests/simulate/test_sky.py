import numpy as np
import pytest

from hydra_mpi.numerics import power, to_delay
from hydra_mpi.simulate import SimulationSettings, make_baselines
from hydra_mpi.simulate.eor import physical_eor
from hydra_mpi.simulate.instrument import Instrument
from hydra_mpi.simulate.sources import Sources, observe


def small(**sections):
    defaults = {
        "array": {"antennas": [(0, 0), (12, 5)], "dish_diameter_m": 6},
        "band": {"start_MHz": 100, "channels": 7, "spacing_kHz": 2000},
        "times": {"count": 12, "step_s": 7000},
    }
    return SimulationSettings(**defaults | sections)


class OnePixel:
    """In place of a generator: a sky that is dark but for one pixel of one ring."""

    def __init__(self, ring, pixel):
        self.rings_left, self.pixel = ring, pixel

    def standard_normal(self, shape):
        sky = np.zeros(shape)
        sky[:, self.pixel] = self.rings_left == 0
        self.rings_left -= 1
        self.pixels = shape[1]
        return sky


def test_a_pixel_of_the_field_drifts_as_a_point_source_does():
    array = {"antennas": [(0, 0), (12, 5)], "dish_diameter_m": 6, "latitude_deg": -40}
    settings = small(array=array, times={"count": 20, "step_s": 333})
    instrument = Instrument.of(settings)
    uvw_m = instrument.uvw_m((0, 1))[None]
    sky = OnePixel(ring=16, pixel=3)
    field = physical_eor(settings.eor, instrument, uvw_m, sky)[0][0]
    hour_angle = -2 * np.pi * 3 / sky.pixels
    declination = np.pi * (16.5 / (sky.pixels // 2) - 0.5)
    source = Sources(np.array([hour_angle]), np.array([declination]), np.ones((7, 1)))
    direct = observe(source, instrument, uvw_m)[0][0]
    assert abs(direct).max() > 0.5
    assert field / abs(field).max(axis=0) == pytest.approx(
        direct / abs(direct).max(axis=0), abs=2e-3
    )


@pytest.mark.parametrize("sky", ["physical", "independent"])
def test_the_true_band_power_is_the_mean_over_skies(sky):
    sections = {"eor": {"sky": sky, "bandpower": 3.0, "slope": -2}, "foregrounds": {"power": 0}}
    truths = [make_baselines(small(seed=seed, **sections))[0][1] for seed in range(40)]
    measured = np.mean([power(to_delay(truth.eor)) for truth in truths], axis=(0, 1))
    bandpower = truths[0].bandpower
    # 480 nearly independent samples have a standard deviation of 5%.
    assert measured == pytest.approx(bandpower, rel=0.18)
    assert bandpower.mean() == pytest.approx(3.0, rel=0.05)
    assert bandpower.max() > 5 * bandpower.min()


def test_redundant_baselines_see_one_sky_with_their_own_noise():
    array = {"antennas": [(0, 0), (10, 0), (20, 0)], "dish_diameter_m": 6}
    (first, one), (_, longer), (second, other) = make_baselines(
        small(array=array, systematics={"reflections": []})
    )
    assert np.array_equal(one.eor + one.foreground, other.eor + other.foreground)
    assert not np.allclose(one.eor, longer.eor)
    assert not np.allclose(first.vis, second.vis)


@pytest.mark.slow
def test_point_sources_agree_with_pyuvsim(tmp_path):
    pyuvsim = pytest.importorskip("pyuvsim")
    from astropy import units
    from astropy.coordinates import SkyCoord
    from astropy.time import Time
    from pyradiosky import SkyModel
    from pyuvdata import AiryBeam, UVData
    from pyuvsim.uvsim import UVEngine, uvdata_to_task_iter

    from hydra_mpi.data.offline import offline
    from hydra_mpi.simulate import simulate

    settings = small(band={"channels": 3, "spacing_kHz": 9000}, times={"count": 4, "step_s": 900})
    simulate(settings, tmp_path / "axes.uvh5")
    instrument = Instrument.of(settings)
    rng = np.random.default_rng(0)
    sources = Sources(rng.uniform(-0.3, 0.1, 5), rng.uniform(-0.7, -0.4, 5), np.ones((3, 5)))
    ours = observe(sources, instrument, instrument.uvw_m((0, 1))[None])[0][0]

    with offline():
        uvdata = UVData.from_file(tmp_path / "axes.uvh5", bls=[(0, 1)])
        start = Time(uvdata.time_array[0], format="jd")
        place = SkyCoord(
            ha=sources.hour_angle_rad * units.rad,
            dec=sources.declination_rad * units.rad,
            frame="hadec",
            obstime=start,
            location=uvdata.telescope.location,
        ).icrs
        sky = SkyModel(
            name=list("abcde"),
            ra=place.ra,
            dec=place.dec,
            frame="icrs",
            stokes=np.array([1, 0, 0, 0])[:, None, None] * np.ones((4, 1, 5)) * units.Jy,
            spectral_type="flat",
        )
        beams = pyuvsim.BeamList([AiryBeam(diameter=6)])
        catalog = pyuvsim.simsetup.SkyModelData(sky)
        theirs = np.zeros_like(ours)
        names = dict.fromkeys(uvdata.telescope.antenna_names, 0)
        for task in uvdata_to_task_iter(range(12), uvdata, catalog, beams, names):
            time, channel = task.uvdata_index[0], task.uvdata_index[-1]
            theirs[time, channel] = UVEngine(task).make_visibility()[:2].sum()
    assert abs(theirs.imag).max() > 0.5
    assert ours == pytest.approx(theirs, abs=2e-3)
