"""Inputs that can be read in more than one way are read in the right one, and say so."""

import shutil
import sys

import h5py
import numpy as np
import pytest
from astropy.coordinates import EarthLocation
from astropy.utils import data as astropy_data
from pyuvdata import UVData, UVFlag

from hydra_mpi import InputError
from hydra_mpi.data import Key
from hydra_mpi.data.offline import offline
from tests.data import forms
from tests.data.arrays import write_array
from tests.data.forms import assert_same, at, catalog_of, edit, load_all, part, times_of

FIRST, GIVEN = Key(2, 5, "pI"), {"variance": 2.0}
pytestmark = pytest.mark.filterwarnings("ignore")


def said(baseline):
    return " ".join(notice.text for notice in baseline.notices)


def write_ms(data, path):
    with offline():
        forms.phased(data).write_ms(str(path), check_autos=False)
    return path


def table_of(path):
    return pytest.importorskip("casacore.tables").table(str(path), readonly=False, ack=False)


class TestMeasurementSets:
    @pytest.fixture(scope="class")
    def plain(self, tmp_path_factory):
        pytest.importorskip("casacore.tables")
        return write_ms(forms.clean(), tmp_path_factory.mktemp("ms") / "plain.ms")

    @pytest.fixture
    def path(self, plain, tmp_path):
        return shutil.copytree(plain, tmp_path / "copy.ms")

    def test_calibrated_data_are_preferred(self, plain, path, expected):
        from casacore.tables import makearrcoldesc

        with table_of(path) as table:
            values = table.getcol("DATA")
            column = makearrcoldesc("CORRECTED_DATA", 0j, shape=values.shape[1:])
            table.addcols(column)
            table.putcol("CORRECTED_DATA", values)
            table.putcol("DATA", values / 100)
        assert_same(load_all(path), expected, rtol=1e-6)
        assert "from the CORRECTED_DATA column" in " ".join(catalog_of(path).notices)
        raw = catalog_of(path, column="data").load(FIRST)
        np.testing.assert_allclose(100 * raw.vis, expected[FIRST].vis, rtol=1e-5)
        with pytest.raises(InputError, match=r"copy.ms has a CORRECTED_DATA .*plain.ms has not"):
            catalog_of([plain, path])
        with pytest.raises(InputError, match=r"no visibilities in .* CORRECTED_DATA.*has: DATA"):
            catalog_of(plain, column="CORRECTED_DATA")

    @pytest.mark.parametrize(
        ("column", "value"), [("FLAG_ROW", True), ("WEIGHT", 0), ("WEIGHT_SPECTRUM", 0)]
    )
    def test_a_row_is_flagged_by_any_column(self, path, column, value):
        with table_of(path) as table:
            times, values = table.getcol("TIME"), table.getcol(column)
            values[times == np.unique(times)[3]] = value
            table.putcol(column, values)
        flagged = ~catalog_of(path).load(FIRST).weights.any(axis=1)
        assert np.flatnonzero(flagged).tolist() == [3]

    def test_an_unfilled_weight_spectrum_gives_way_to_the_weights(self, path):
        with table_of(path) as table:
            table.putcol("WEIGHT_SPECTRUM", 0 * table.getcol("WEIGHT_SPECTRUM"))
            weights = np.full(table.getcol("WEIGHT").shape, 4.0)
            weights[:, -1] = 6  # yy, in the order of a measurement set.
            table.putcol("WEIGHT", weights)
        found = load_all(path, GIVEN, baselines=[2, 5], pol=["xx", "yy"])
        assert [baseline.weights.mean() for baseline in found.values()] == [2, 3]

    def test_a_row_of_one_window(self, data, tmp_path):
        pytest.importorskip("casacore.tables")
        data.flex_spw_id_array = np.arange(16) // 8
        data.spw_array, data.Nspws = np.array([0, 1]), 2
        with table_of(path := write_ms(data, tmp_path / "two.ms")) as table:
            times, second = table.getcol("TIME"), table.getcol("ANTENNA2") == 5
            window = table.getcol("DATA_DESC_ID") == 1
            table.putcol("FLAG_ROW", (times == np.unique(times)[3]) & window & second)
        found = load_all(path, GIVEN)
        assert np.argwhere(found[FIRST].weights == 0).tolist() == [[3, n] for n in range(8, 16)]
        assert found[Key(2, 9, "pI")].weights.all()

    def test_without_casacore_the_message_says_what_to_install(self, tmp_path, monkeypatch):
        (tmp_path / "a.ms/OBSERVATION").mkdir(parents=True)
        monkeypatch.setitem(sys.modules, "casacore", None)
        with pytest.raises(InputError, match=r"a.ms: .*pip install python-casacore"):
            catalog_of(tmp_path / "a.ms")

    @pytest.mark.parametrize("name", ["Testing", "MWA"])
    def test_another_telescope_with_no_list_of_sites(self, path, expected, no_sites, name):
        with table_of(path / "OBSERVATION") as table:
            table.putcell("TELESCOPE_NAME", 0, name)
            table.removecols("TELESCOPE_LOCATION")  # Only pyuvdata writes it.
        found = catalog_of(path).load(FIRST)
        np.testing.assert_allclose(found.vis, expected[FIRST].vis, rtol=1e-5)


@pytest.fixture
def no_sites(monkeypatch, tmp_path):
    """Astropy has never downloaded its list of observatories, and cannot."""
    monkeypatch.setattr(EarthLocation, "_site_registry", None)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("ASTROPY_CACHE_DIR", str(tmp_path))
    with astropy_data.conf.set_temp("allow_internet", False):
        yield


def test_real_miriad_with_no_list_of_sites(data_dir, tmp_path, no_sites):
    path = shutil.copytree(data_dir / "other/paper.uvA", tmp_path / "paper.uvA")
    catalog = catalog_of(path, freq_MHz=[140, 160])
    assert catalog.load(catalog.keys[0]).shape == (30, 25)
    assert catalog.instrument.latitude_deg == pytest.approx(-30.72, abs=0.01)


class TestUvw:
    @pytest.mark.parametrize("form", [lambda data: data, forms.phased])
    def test_the_antenna_positions_overrule_it(self, data, save, expected, form):
        form(data).uvw_array[:, :2] /= 3
        found = load_all(save(data))
        assert_same(found, expected)
        assert "uvw is " in said(found[FIRST])
        assert "antennas are 14.6 m apart" in said(found[FIRST])

    def test_a_later_file_is_checked_too(self, data, save):
        first, second = (part(data, times=times) for times in np.split(times_of(data), 2))
        second.uvw_array /= 3
        assert "uvw is 4.9 m long" in said(catalog_of([save(first), save(second)]).load(FIRST))

    @pytest.mark.parametrize("baselines", [None, [2, 5]])
    @pytest.mark.parametrize("times", [slice(None), slice(0, 4), slice(4, None)])
    def test_some_rows_reversed_are_not_conjugated(self, data, save, baselines, times):
        data.uvw_array[at(data, (2, 5), times)[0]] *= -1
        path = save(data)
        with offline():
            theirs = UVData.from_file(path).get_data(2, 5, "xx")
        found = load_all(path, baselines=baselines, pol="xx")
        ours = found.pop(Key(2, 5, "xx"))
        np.testing.assert_array_equal(ours.vis, theirs)
        assert "points against the antenna positions" in said(ours)
        assert not any("uvw" in said(other) for other in found.values())

    def test_reversed_and_too_long_is_not_conjugated_either(self, data, save):
        data.uvw_array *= -1.07
        with offline():
            theirs = UVData.from_file(path := save(data)).get_data(2, 9, "xx")
        np.testing.assert_array_equal(load_all(path, pol="xx")[Key(2, 9, "xx")].vis, theirs)


@pytest.mark.parametrize("layout", [lambda path: path, forms.in_old_shapes])
def test_polarisations_before_channels(data, save, clean_file, layout):
    names = (f"Data/{name}" for name in ("visdata", "flags", "nsamples"))
    path = edit(layout(save(data)), dict.fromkeys(names, lambda values: values.swapaxes(-1, -2)))
    selection = {**forms.PROBE, "freq_MHz": [150.2, 151.3]}
    assert_same(load_all(path, **selection), load_all(clean_file, **selection))


def test_bitshuffle(data, save, expected):
    plugins = pytest.importorskip("hdf5plugin")
    with h5py.File(path := edit(save(data), {"Data/visdata": None}), "r+") as file:
        file.create_dataset("Data/visdata", data=data.data_array, **plugins.Bitshuffle())
    assert_same(load_all(path), expected)


def test_a_wide_band_is_named_by_its_redshifts(data, save, expected):
    data.freq_array = np.linspace(110e6, 187e6, 16)
    assert "spans redshifts 6.6 to 11.9" in said(catalog_of(save(data)).load(FIRST))
    assert not said(expected[FIRST])


def test_an_autocorrelation_is_no_limit(clean_file):
    (auto,) = load_all(clean_file, GIVEN, baselines=[2, 2]).values()
    assert "is an autocorrelation" in said(auto)


def test_long_integrations_lose_signal(tmp_path):
    path = write_array(tmp_path / "a.uvh5", antennas=8, times=3, channels=4)
    longer = {
        f"Header/{name}": lambda t: t[0] + 10 * (t - t[0]) for name in ("time_array", "lst_array")
    }
    catalog = catalog_of(edit(path, longer | {"Header/integration_time": lambda t: 10 * t}), GIVEN)
    assert "average down 31% of" in said(catalog.load(Key(0, 7, "pI")))
    assert not said(catalog.load(Key(0, 1, "pI")))


class TestFlagFiles:
    def flags(self, data, path, kind="baseline"):
        with offline():
            flags = UVFlag(data, mode="flag", copy_flags=True)
            if kind == "waterfall":
                flags.to_waterfall(method="or")
            flags.write(str(path))
        return path

    @pytest.mark.parametrize("form", [forms.shuffled, forms.conjugated, forms.descending])
    def test_they_add_to_the_files_own(self, data, save, tmp_path, form):
        marked = data.copy()
        marked.flag_array[at(data, (2, 9), [1, 4], [3, 7], 2)] = True
        marked.flag_array[at(data, (2, 9), 6, 9, 0)] = True
        data.flag_array[:, 12] = True
        path = save(data)
        data.flag_array |= marked.flag_array
        where = self.flags(form(marked), tmp_path / "where.h5")
        selection = {**forms.PROBE, "freq_MHz": [150.2, 151.3]}
        assert_same(load_all(path, flags=where, **selection), load_all(save(data), **selection))

    def test_waterfalls_in_several_files(self, data, clean_file, tmp_path):
        data.flag_array[at(data, (2, 9), [1, 8], [3, 7], 0)] = True
        for half, times in enumerate(np.split(times_of(data), 2)):
            self.flags(part(data, times=times), tmp_path / f"{half}.h5", "waterfall")
        both = load_all(clean_file, flags=tmp_path / "*.h5")[FIRST]
        assert np.argwhere(both.weights == 0).tolist() == [[1, 3], [8, 7]]
        assert "cover only 50%" in said(load_all(clean_file, flags=[tmp_path / "0.h5"])[FIRST])

    def test_flags_of_antennas(self, data, clean_file, tmp_path):
        with h5py.File(path := tmp_path / "antennas.h5", "w") as file:
            flags = np.zeros((3, 16, 12, 2), bool)
            flags[1, 4, 7, 1] = True
            file["Data/flag_array"], file["Header/type"] = flags, np.bytes_("antenna")
            file["Header/ant_array"], file["Header/polarization_array"] = [2, 5, 9], [-5, -6]
            file["Header/time_array"], file["Header/freq_array"] = times_of(data), forms.FREQ_HZ
        found = load_all(clean_file, flags=path, pol=["xy", "yx"])
        flagged = {key: np.argwhere(one.weights == 0).tolist() for key, one in found.items()}
        assert {key: at for key, at in flagged.items() if at} == {
            (2, 5, "xy"): [[7, 4]],
            (5, 9, "yx"): [[7, 4]],
        }

    def test_other_files_are_refused(self, data, clean_file, tmp_path):
        with pytest.raises(InputError, match=r"clean.uvh5 is HDF5, but not UVFlag"):
            catalog_of(clean_file, flags=clean_file)
        with pytest.raises(InputError, match=r"data.flags.*absent.h5: no such file"):
            catalog_of(clean_file, flags=tmp_path / "absent.h5")
        where = edit(self.flags(data, tmp_path / "a.h5"), {"Header/time_array": lambda jd: jd + 1})
        with pytest.raises(InputError, match=r"a.h5 holds none of the selected"):
            catalog_of(clean_file, flags=where)
        with pytest.raises(InputError, match=r"a.h5 holds metrics"):
            catalog_of(
                clean_file,
                flags=edit(self.flags(data, where.with_stem("ba")), {"Data/flag_array": None}),
            )


def test_a_task_opens_each_file_once(tmp_path, monkeypatch):
    paths = [write_array(tmp_path / f"{n}.uvh5", 3, 1, 8, first_time=n) for n in range(10)]
    catalog, opened, h5f_open = catalog_of(paths), [], h5py.h5f.open
    monkeypatch.setattr(h5py.h5f, "open", lambda *of: opened.append(of[0]) or h5f_open(*of))
    assert catalog.load(Key(0, 2, "pI")).noise["shape"] == "autocorrelations"
    assert sorted(opened) == sorted(map(bytes, paths))
