"""Large arrays cost what is read of them, and input past a limit costs next to nothing."""

import pickle
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import pytest
from astropy.io import fits

from hydra_mpi import InputError
from hydra_mpi.data import Key, limits
from hydra_mpi.data.formats import uvh5
from hydra_mpi.data.index.identity import fingerprint
from tests.data.arrays import bytes_read, write_array
from tests.data.forms import catalog_of, edit


@pytest.mark.skipif(not Path("/proc/self/io").exists(), reason="counts bytes through Linux's /proc")
@pytest.mark.parametrize("chunks", [None, True])
def test_one_baseline_of_thousands_reads_that_baseline(tmp_path, chunks):
    path = write_array(tmp_path / "array.uvh5", antennas=70, times=10, channels=128, chunks=chunks)
    catalog_of(path, baselines=[0, 1]).load(Key(0, 1, "pI"))  # Imports read files too.
    start = bytes_read()
    catalog = catalog_of(path, baselines=[30, 41])
    surveyed = bytes_read()
    found = catalog.load(Key(30, 41, "pI"))
    loaded = bytes_read()
    with h5py.File(path) as file:
        pairs = np.stack([file["Header/ant_1_array"], file["Header/ant_2_array"]], -1)
        np.testing.assert_array_equal(
            found.vis, file["Data/visdata"][...][(pairs == (30, 41)).all(1), :, 0]
        )
    assert surveyed - start < 0.08 * path.stat().st_size
    assert loaded - surveyed < 0.04 * path.stat().st_size


def test_a_rank_needs_neither_the_header_nor_pyuvdata(tmp_path, monkeypatch):
    # Removing the header would otherwise be noticed as a change of the file.
    monkeypatch.setattr("hydra_mpi.data.formats.uvdata.state_of", lambda path: None)
    path = write_array(tmp_path / "array.uvh5", antennas=4, times=10, channels=8)
    sent = pickle.dumps(catalog_of(path))
    edit(path, {"Header": None})
    rank = (
        "import pickle, sys; catalog = pickle.load(sys.stdin.buffer);"
        "print(catalog.load(catalog.keys[-1]).shape, {'pyuvdata', 'astropy'} & set(sys.modules))"
    )
    done = subprocess.run(
        [sys.executable, "-c", rank], input=sent, capture_output=True, timeout=120
    )
    assert done.stdout.decode().strip() == "(10, 8) set()", done.stderr.decode()


def test_the_catalog_of_hera_350_is_small_however_many_files(tmp_path):
    paths = [
        write_array(
            tmp_path / f"{n}.uvh5", 350, times=2, channels=8, first_time=2 * n, filled=False
        )
        for n in range(3)
    ]
    one, three = catalog_of(paths[:1]), catalog_of(paths)
    assert len(three.keys) == 61_075
    assert three.layout(three.keys[-1]).shape == (6, 8)
    size = len(pickle.dumps(one))
    assert size < 100 * 61_075
    assert len(pickle.dumps(three)) - size < 5000


def test_baselines_in_files_of_their_own_share_their_times(tmp_path):
    paths = []
    for first in range(0, 8, 2):
        path = write_array(tmp_path / f"{first}.uvh5", 2, times=2000, channels=2, filled=False)
        names = "ant_1_array", "ant_2_array", "antenna_numbers"
        paths.append(edit(path, {f"Header/{name}": partial(np.add, first) for name in names}))
    one, four = (len(pickle.dumps(catalog_of(files))) for files in (paths[:1], paths))
    assert four < 1.05 * one


@pytest.mark.parametrize("rows", [[7], [2, 4, 6], [1, 2, 900], [*range(3, 999, 3), 1000]])
@pytest.mark.parametrize("shape", [(2000,), (2000, 2, 1)])
def test_any_rows_can_be_taken(tmp_path, rows, shape):
    values = np.arange(np.prod(shape)).reshape(shape)
    with h5py.File(tmp_path / "rows.h5", "w") as file:
        taken = uvh5.take(file.create_dataset("values", data=values), np.array(rows))
    np.testing.assert_array_equal(taken, values[rows])


@pytest.mark.parametrize("channels", [8, 2048])
def test_identity_follows_content_and_not_place(tmp_path, channels):
    path = write_array(tmp_path / "a.uvh5", antennas=8, times=10, channels=channels)
    np.save(tmp_path / "variance.npy", np.ones(channels))

    def identity(path):
        named = catalog_of(path, {"covariance": tmp_path / "variance.npy"}).inputs
        entries = [fingerprint(*each) for each in named]
        return {entry["key"]: (entry["bytes"], entry["digest"]) for entry in entries}

    before, moved = identity(path), shutil.copy(path, tmp_path / "b.uvh5")
    assert identity(moved) == before
    with h5py.File(moved, "r+") as file:
        file["Data/visdata"][100:110] *= 2
    np.save(tmp_path / "variance.npy", np.full(channels, 2.0))
    assert all(value != before[key] for key, value in identity(moved).items())
    assert before.keys() == {"data.files", "noise.covariance"}


def declare(path, shapes):
    """Give datasets huge shapes, which cost nothing on disk until they are written."""
    with h5py.File(path, "r+") as file:
        for name, shape in shapes.items():
            dtype = file[name].dtype
            del file[name]
            file.create_dataset(name, shape, dtype, chunks=True)
    return path


def data_shape(*shape):
    return {f"Data/{name}": shape for name in ("visdata", "flags", "nsamples")}


def oversized_inputs(folder):
    """Yield command-line arguments, and what their refusal must say."""
    rows = limits.ROWS_IN_FILE
    huge = {
        "rows are past the limit": data_shape(10**12, 8, 1),
        "channels are past the limit": data_shape(30, 10**10, 1),
        "polarisations are past the limit": data_shape(30, 8, 10**9),
        "antennas are past the limit": {"Header/antenna_numbers": (10**10,)},
        "freq_array has shape": {"Header/freq_array": (10**11,)},
        "never written": data_shape(rows, 8, 1) | {"Header/ant_1_array": (rows,)},
    }
    for number, (message, shapes) in enumerate(huge.items()):
        yield [declare(write_array(folder / f"{number}.uvh5", 2, 10, 8), shapes)], message
    yield [write_array(folder / "wide.uvh5", 2, 2, 100_000, filled=False)], "narrower band"
    yield [write_array(folder / "long.uvh5", 2, 4000, 4000, filled=False)], "samples are past"

    cards = {"SIMPLE": True, "BITPIX": -32, "NAXIS": 4, "NAXIS1": 0, "NAXIS2": 3, "NAXIS3": 1}
    cards |= {"NAXIS4": 1000, "GROUPS": True, "PCOUNT": 5}
    for count, message in (10**12, "rows are past the limit"), (10**7, "truncated"):
        fits.Header(cards | {"GCOUNT": count}).tofile(folder / f"{count}.uvfits")
        yield [folder / f"{count}.uvfits"], message

    small = write_array(folder / "small.uvh5", 2, 10, 8)
    with (folder / "huge.npy").open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        np.lib.format.write_array_header_1_0(file, header)
    yield [small, "--set", f"noise.covariance={folder / 'huge.npy'}"], "huge.npy"

    def bomb(first, repeat):
        return f"a0: &a0 {first}\n" + "".join(
            f"a{n + 1}: &a{n + 1} {repeat.format(', '.join([f'*a{n}'] * 9))}\n" for n in range(30)
        )

    texts = {
        bomb("[1]", "[{}]"): "aliases expanded",
        bomb("{b: 1}", "{{<<: [{}]}}"): "aliases expanded",
        "data: &loop {files: *loop}": "aliases expanded",
        "data: " + "[" * 10**6: "nest",
        "data: " + "[" * 30 + "]" * 30: "nested at most",
        "# " + "x" * 10**7: "at most 4 MB",
    }
    for number, (text, message) in enumerate(texts.items()):
        (folder / f"{number}.yaml").write_text(text)
        yield [folder / f"{number}.yaml"], message


def test_past_a_limit_is_refused_under_a_cap_on_memory(tmp_path):
    cases = list(oversized_inputs(tmp_path))
    commands = [
        ["run", *map(str, arguments), "-o", str(tmp_path / "run")] for arguments, _ in cases
    ]
    capped = (
        "import resource, sys; resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9,) * 2)\n"
        "from hydra_mpi.cli import execute\n"
        f"for command in {commands!r}: print(f'[{{execute(command)}}]', file=sys.stderr)"
    )
    done = subprocess.run(
        [sys.executable, "-c", capped], capture_output=True, text=True, timeout=300
    )
    messages = done.stderr.split("[2]\n")[:-1]
    assert len(messages) == len(cases), done.stderr
    for message, (_, cause) in zip(messages, cases, strict=True):
        assert cause in message
        assert message.count("\n") == 1


def test_too_many_times(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "TIMES_IN_BASELINE", 9)
    with pytest.raises(InputError, match=r"10 times are past the limit of 9.*data.lst_hours"):
        catalog_of(write_array(tmp_path / "a.uvh5", 2, 10, 8))
