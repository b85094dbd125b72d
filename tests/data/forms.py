"""One small data set, the forms that pipelines save it in, and a comparison with its clean form.

pyuvdata makes and writes every form, so it is the oracle for our own reader of UVH5.
"""

import warnings
from functools import cache

import h5py
import numpy as np
from astropy.coordinates import EarthLocation
from pyuvdata import Telescope, UVData
from pyuvdata.utils import ECEF_from_ENU

from hydra_mpi.config.values import validate
from hydra_mpi.data import survey
from hydra_mpi.data.offline import offline

TIMES, CHANNELS = 12, 16
FREQ_HZ = 150e6 + 1e5 * np.arange(CHANNELS)
STEP_S = 20.0
POSITIONS_M = {2: [0.0, 0, 0], 5: [14.6, 0, 0], 9: [-7.3, 25.0, 0.4]}
CROSSES = [(2, 5), (2, 9), (5, 9)]
POLS = ["xx", "yy", "xy", "yx"]
SIDEREAL_DAY = 0.9972695663
#: The delay, in bins, of nearly all the power. Conjugation or reversed channels negate it.
DELAY_BIN = 3
#: A small selection that depends on every convention.
PROBE = {"baselines": [[9, 2]], "pol": ["pI", "xy"]}


@cache
def _clean():
    site = EarthLocation.from_geodetic(lon=21.43, lat=-30.72, height=1050)
    centre = np.array([axis.value for axis in site.geocentric])
    offsets = ECEF_from_ENU(np.array(list(POSITIONS_M.values())), center_loc=site) - centre
    with offline():
        telescope = Telescope.new(
            name="Testing",
            instrument="Testing",
            location=site,
            antenna_positions=dict(zip(POSITIONS_M, offsets, strict=True)),
            antenna_diameters=np.full(3, 12.0),
            mount_type="fixed",
            update_from_known=False,
        )
        data = UVData.new(
            freq_array=FREQ_HZ,
            polarization_array=np.arange(-5, -9, -1),
            times=2459000.25 + STEP_S / 86400 * np.arange(TIMES),
            antpairs=sorted([*CROSSES, *((antenna, antenna) for antenna in POSITIONS_M)]),
            telescope=telescope,
            do_blt_outer=True,
            time_axis_faster_than_bls=False,
            integration_time=STEP_S,
            vis_units="Jy",
            pol_convention="avg",
            update_telescope_from_known=False,
            empty=True,
        )
    rng = np.random.default_rng(1)
    time, channel = np.ogrid[:TIMES, :CHANNELS]
    autos = {
        (antenna, feed): 1000 * rng.uniform(1, 2) * (1 + 0.01 * time + 0.03 * channel)
        for antenna in POSITIONS_M
        for feed in "xy"
    }
    for ant1, ant2 in data.get_antpairs():
        rows = data.antpair2ind(ant1, ant2)
        for slot, pol in enumerate(POLS):
            expected = autos[ant1, pol[0]] * autos[ant2, pol[1]]
            sky = 50 * np.exp(2j * np.pi * (DELAY_BIN * channel / CHANNELS - 0.02 * time))
            noise = rng.normal(size=(TIMES, CHANNELS, 2)) @ [1, 1j] / np.sqrt(2)
            vis = sky * (1 + rng.random() * 1j) + noise * np.sqrt(expected / (STEP_S * 1e5))
            is_power = ant1 == ant2 and pol[0] == pol[1]
            data.data_array[rows, :, slot] = np.sqrt(expected) if is_power else vis
    data.blts_are_rectangular = data.time_axis_faster_than_bls = data.blt_order = None
    return data


def clean():
    return _clean().copy()


def part(data, **selection):
    return data.select(inplace=False, run_check=False, warn_spacing=False, **selection)


def times_of(data):
    return np.unique(data.time_array)


def at(data, pair, time=slice(None), channel=slice(None), slot=slice(None)):
    """Index the data, flags or nsamples of one pair."""
    rows = np.flatnonzero((data.ant_1_array == pair[0]) & (data.ant_2_array == pair[1]))
    return rows[np.argsort(data.time_array[rows])][time], channel, slot


def save(data, path):
    with offline(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        data.write_uvh5(str(path), clobber=True, run_check=False, check_autos=False)
    return path


def edit(path, changes):
    """Replace datasets of a UVH5 file. None removes one, and a function changes its value."""
    with h5py.File(path, "r+") as file:
        for name, value in changes.items():
            if callable(value):
                value = value(file[name][()])
            if name in file:
                del file[name]
            if value is not None:
                file[name] = value
    return path


def catalog_of(files, noise=None, **data):
    return survey(validate({"data": {"files": files, **data}, "noise": noise or {}}))


def load_all(files, noise=None, **data):
    catalog = catalog_of(files, noise, **data)
    return {key: catalog.load(key) for key in catalog.keys}


@cache
def probe(path):
    return load_all(path, **PROBE)


def assert_same(found, expected, rtol=1e-9, dates=True):
    """Compare two results of `load_all`, whatever they call their polarisations."""
    assert [key[:2] for key in found] == [key[:2] for key in expected]
    for one, two in zip(found.values(), expected.values(), strict=True):
        np.testing.assert_allclose(one.vis, two.vis, rtol=rtol)
        np.testing.assert_allclose(one.weights, two.weights, rtol=max(1000 * rtol, 1e-6))
        np.testing.assert_allclose(one.freq_Hz, two.freq_Hz, rtol=1e-12)
        np.testing.assert_allclose(one.time_s, two.time_s, atol=2e-3)
        np.testing.assert_allclose(one.uvw_m, two.uvw_m, atol=1e-4)
        assert one.vis.dtype == np.complex128
        assert one.pol_number == two.pol_number
        if dates:
            np.testing.assert_allclose(one.time_jd, two.time_jd, rtol=0, atol=2e-8)


# Each of these changes how the data are stored, and not what they say.


def descending(data):
    data.reorder_freqs(channel_order=np.arange(data.Nfreqs)[::-1], run_check=False)
    return data


def shuffled(data, seed=0):
    data.reorder_blts(order=np.random.default_rng(seed).permutation(data.Nblts), run_check=False)
    return data


def conjugated(data, rows=None):
    """Store some rows, by default all cross-correlations, as (j, i)."""
    crosses = np.flatnonzero(data.ant_1_array != data.ant_2_array)
    data.conjugate_bls(convention=crosses if rows is None else np.intersect1d(crosses, rows))
    return data


def mirrored(data):
    """The other sign convention: `uvw` from ant2 to ant1."""
    crosses = data.ant_1_array != data.ant_2_array
    data.uvw_array *= -1
    data.data_array[crosses] = data.data_array[crosses].conj()
    return data


def reordered_pols(data):
    data.reorder_pols(order=np.array([2, 1, 3, 0]), run_check=False)
    return data


def phased(data):
    with offline():
        data.phase(ra=float(data.lst_array[0]) + 0.3, dec=-0.4, cat_name="field")
    return data


def junk_under_flags(data):
    junk = [np.nan, np.inf, complex(-np.inf, np.nan), 1e300]
    data.data_array[data.flag_array] = np.resize(junk, data.flag_array.sum())
    data.nsample_array[data.flag_array] = np.resize([np.nan, -1, 0], data.flag_array.sum())
    return data


def dates_jump(data):
    """As in LST-binned files: later LSTs carry the dates of an earlier night."""
    data.time_array[data.time_array >= times_of(data)[5]] -= 3 * SIDEREAL_DAY
    return data


def lst_crosses_zero(data):
    data.lst_array = (data.lst_array - np.median(data.lst_array)) % (2 * np.pi)
    return data


def in_old_shapes(path):
    """Rewrite a file as UVH5 0.1: an axis for windows, one channel width, and no catalog."""
    axis = {
        f"Data/{name}": lambda values: values[:, None] for name in ("visdata", "flags", "nsamples")
    }
    return edit(
        path,
        axis
        | {
            "Header/freq_array": lambda values: values[None],
            "Header/channel_width": lambda values: values[0],
            "Header/flex_spw_id_array": None,
            "Header/phase_center_catalog": None,
            "Header/phase_type": np.bytes_("drift"),
        },
    )
