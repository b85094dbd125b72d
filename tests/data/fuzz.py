"""Seeded damage to a small UVH5 file: `python -m tests.data.fuzz FOLDER FIRST LAST`.

It prints each seed before trying it, so that a crash or a hang is traced to its input, and then
what came of it. Each must be read, or refused with one line that names the file.
"""

import resource
import shutil
import signal
import sys
import traceback
import warnings
from pathlib import Path

import h5py
import numpy as np

from hydra_mpi import InputError
from hydra_mpi.commands.info.summary import info_lines
from hydra_mpi.config.values import validate
from hydra_mpi.data import survey
from hydra_mpi.errors import UnusableBaseline
from tests.data.arrays import write_array

MEMORY_BYTES, CPU_SECONDS = 3 * 2**30, 20
ODD_NUMBERS = [0, -1, 1e-300, 1e30, 1e300, -1e300, np.nan, np.inf, 2**31, 2**62]


def write_original(path):
    """A file with every optional part that the reader looks at."""
    write_array(path, antennas=2, times=8, channels=6)
    optional = {
        "vis_units": np.bytes_("Jy"),
        "pol_convention": np.bytes_("avg"),
        "x_orientation": np.bytes_("east"),
        "feed_array": np.array([[b"x", b"y"]] * 2),
        "feed_angle": [[np.pi / 2, 0]] * 2,
        "antenna_diameters": [14.0, 14.0],
        "flex_spw_id_array": np.zeros(6, int),
        "flex_spw_polarization_array": [1],
        "spw_array": [0],
        "Nspws": 1,
        "phase_center_catalog/0/cat_type": np.bytes_("unprojected"),
        "phase_center_catalog/1/cat_type": np.bytes_("sidereal"),
        "phase_center_id_array": np.arange(24) // 21,
        "phase_center_app_ra": np.ones(24),
        "phase_center_app_dec": np.full(24, np.radians(-30.7)),
    }
    with h5py.File(path, "r+") as file:
        for name, value in optional.items():
            file[f"Header/{name}"] = value
    return path


def replacement(rng, old):
    def pick(*choices):
        return choices[rng.integers(len(choices))]

    numbers = old if old.dtype.kind in "biuf" else np.ones(old.shape)
    spiked = np.array(numbers, float)
    spiked.flat[rng.integers(max(1, old.size), size=old.size and 1)] = pick(*ODD_NUMBERS)
    return pick(
        lambda: spiked,
        lambda: spiked,
        lambda: numbers * pick(*ODD_NUMBERS[:6]),
        lambda: np.full(old.shape, pick(*ODD_NUMBERS)),
        lambda: rng.permutation(old.ravel()).reshape(old.shape),
        lambda: numbers.astype(pick("i1", "u8", "f2", ">f4", "c8", "?", "S8", "g")),
        lambda: pick(old.T, old[None], old[..., None], old.ravel()[1:], old.ravel()[:0]),
        lambda: pick(np.bytes_(b"\xff\x1b[2J\n"), "données {x}", np.bytes_(""), 7, [[1.5]]),
        lambda: np.zeros(old.shape, [("r", "f4"), ("i", pick("f4", "S3"))]),
        lambda: pick(h5py.Empty("f8"), h5py.SoftLink("/nowhere"), h5py.SoftLink("/Header")),
    )()


def change_datasets(rng, path):
    with h5py.File(path, "r+") as file:
        names = []
        file.visit(names.append)
        for name in rng.choice(names, rng.choice([1, 1, 1, 2]), replace=False):
            item = file.get(name)
            if item is None:
                continue
            old = np.asarray(item[()]) if isinstance(item, h5py.Dataset) else np.zeros(3)
            del file[name]
            match rng.integers(12):
                case 0:
                    pass
                case 1:
                    file.create_group(name)
                case 2:
                    file.create_dataset(name, (10**9, *old.shape[1:]), "f8", chunks=True)
                case _:
                    file[name] = replacement(rng, old)


def change_bytes(rng, path):
    content = np.fromfile(path, np.uint8)
    places = rng.choice(np.flatnonzero(content), rng.choice([1, 2, 8]))
    content[places + rng.integers(4) * (places < len(content) - 4)] = rng.integers(
        256, size=len(places)
    )
    content[: rng.integers(len(content)) if rng.random() < 0.05 else None].tofile(path)


def read(path):
    catalog = survey(validate({"data": {"files": path}}))
    for key in catalog.keys:
        baseline = catalog.load(key)
        assert np.isfinite(baseline.vis).all()
        assert np.isfinite(baseline.weights).all()
        assert all(notice.text for notice in baseline.notices)


def outcome(work, path):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        try:
            work(path)
            result = "read"
        except UnusableBaseline:
            result = "skipped"
        except InputError as error:
            is_clear = path.name in str(error) and "\n" not in str(error)
            result = "refused" if is_clear else f"FAULT unclear: {error!r}"
        except Exception as error:
            result = f"FAULT {error!r} in {traceback.extract_tb(error.__traceback__)[-1]}"
    if caught and "FAULT" not in result:
        return f"FAULT warning: {caught[0].message} in {caught[0].filename}:{caught[0].lineno}"
    return result


def main(folder, first, last):
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY_BYTES, MEMORY_BYTES))
    original, path = write_original(folder / "original.uvh5"), folder / "damaged.uvh5"
    read(original)
    for seed in range(first, last):
        rng = np.random.default_rng(seed)
        shutil.copy(original, path)
        with warnings.catch_warnings(action="ignore"):
            (change_datasets if seed % 3 else change_bytes)(rng, path)
        print(seed, end=" ", flush=True)
        signal.setitimer(signal.ITIMER_PROF, CPU_SECONDS)  # Its signal ends the process.
        print(outcome(read, path), outcome(lambda path: info_lines([str(path)]), path), flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]), *map(int, sys.argv[2:]))
