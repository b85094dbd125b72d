"""What a simulation put in, and the file that keeps it beside the visibilities."""

import json
from dataclasses import dataclass
from pathlib import Path
from zipfile import BadZipFile

import numpy as np

from hydra_mpi.data.baseline import Key
from hydra_mpi.errors import InputError
from hydra_mpi.numerics import Arrays, Complex, Real
from hydra_mpi.simulate.settings import SimulationSettings
from hydra_mpi.store.hdf5 import creating, open_hdf5
from hydra_mpi.version import __version__

FORMAT_VERSION = 2
_PER_BASELINE = ("eor", "foreground", "gain", "bandpower")


@dataclass(frozen=True)
class Truth:
    """`vis = gain ∘ (eor + foreground) + added + noise` on one baseline."""

    #: (time, channel), as are the next two.
    eor: Complex
    foreground: Complex
    gain: Complex | None
    #: (mode,) `b`, if the gain is made of index modes alone.
    systematics: Complex | None
    #: (delay,) ascending: the mean over all possible skies, not the power of this one.
    bandpower: Real
    noise_variance: float
    #: Those in either antenna: `antenna`, `delay_ns`, `amplitude` and `phase_rad` of each.
    reflections: tuple[dict[str, float], ...] = ()
    #: The axes, where a file holds them.
    freq_Hz: Real | None = None
    time_jd: Real | None = None
    #: (time, channel) what coupling, cross-talk, interference and stacking add, if there are any.
    added: Complex | None = None


@dataclass(frozen=True)
class ArrayTruth:
    #: The gains, noise and additions are those of the first file.
    baselines: dict[Key, Truth]
    #: Those of the following that the array has, with nights counted through all files.
    #: - `gains` (night, antenna, time or 1, channel or 1), and `signal` (night, antenna);
    #: - `coupling` and `coupling_change` (channel, receiving antenna, radiating antenna);
    #: - `positions_m` (antenna, 3), `diameter_m` (antenna,) and `pointing` (antenna, 2).
    faults: Arrays

    @property
    def bandpower(self) -> Real:
        """(delay,) ascending, in Jy²: the mean over all possible skies, and over the baselines."""
        return np.mean([truth.bandpower for truth in self.baselines.values()], axis=0)


def truth_path(data_path: Path) -> Path:
    return data_path.with_suffix(".truth.h5")


def injected(
    settings: SimulationSettings, key: Key
) -> tuple[Complex | None, tuple[dict[str, float], ...]]:
    """Return a baseline's `Truth.systematics` and `Truth.reflections`."""
    reflections = tuple(
        one.model_dump() for one in settings.systematics.reflections if one.antenna in key[:2]
    )
    amplitudes = [complex(*mode.amplitude) for mode in settings.systematics.modes]
    return np.array(amplitudes) if amplitudes and not reflections else None, reflections


def write_truth(
    path: Path,
    array: ArrayTruth,
    settings: SimulationSettings,
    freq_Hz: Real,
    time_jd: Real,
) -> None:
    truths = array.baselines
    with creating(path) as file:
        file.attrs.update(format_version=FORMAT_VERSION, code_version=__version__)
        file["settings"] = settings.model_dump_json()
        file["freq_Hz"], file["time_jd"] = freq_Hz, time_jd
        file["antennas"] = [key[:2] for key in truths]
        for name in (*_PER_BASELINE, "noise_variance", "added"):
            values = [getattr(truth, name) for truth in truths.values()]
            if values[0] is not None:
                file[name] = np.stack(values)
        for name, fault in array.faults.items():
            file[f"faults/{name}"] = fault


def load_truth(path: Path | str, key: tuple[int, int, str]) -> Truth | None:
    """Return a baseline's truth, or None if the file does not hold that baseline.

    A `.npz` holds one baseline, whatever the key: `eor`, `foregrounds`, `systematics`,
    `ensemble_bandpower` and `noise_variance`.
    """
    path = Path(path)
    try:
        return _from_npz(path) if path.suffix == ".npz" else _from_hdf5(path, Key(*key))
    except InputError:
        raise
    except (OSError, KeyError, ValueError, EOFError, BadZipFile) as error:
        raise InputError(
            f"{path}: cannot read it as a simulation's truth ({error})."
            " Give the .truth.h5 file that `hydra-mpi simulate` wrote."
        ) from error


def _from_npz(path: Path) -> Truth:
    with np.load(path, allow_pickle=False) as file:
        return Truth(
            eor=file["eor"],
            foreground=file["foregrounds"],
            gain=None,
            systematics=file.get("systematics"),
            bandpower=file["ensemble_bandpower"] * np.ones(file["eor"].shape[-1]),
            noise_variance=float(file["noise_variance"]),
        )


def _from_hdf5(path: Path, key: Key) -> Truth | None:
    with open_hdf5(path) as file:
        if (version := file.attrs["format_version"]) > FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {version}, and this hydra-mpi reads up to"
                f" {FORMAT_VERSION}. Upgrade hydra-mpi."
            )
        rows = np.flatnonzero((file["antennas"][()] == sorted(key[:2])).all(axis=1))
        if not len(rows):
            return None
        settings = SimulationSettings.model_validate(json.loads(file["settings"][()]))
        eor, foreground, gain, bandpower = (file[name][rows[0]] for name in _PER_BASELINE)
        axes = file["freq_Hz"][()], file["time_jd"][()]
        added = file["added"][rows[0]] if "added" in file else None
        variance = file["noise_variance"][rows[0]] if version > 1 else settings.noise.variance
    systematics, reflections = injected(settings, key)
    if key.ant1 > key.ant2:
        # Conjugation negates every delay, so the index modes are no longer the same ones.
        eor, foreground, gain, systematics = eor.conj(), foreground.conj(), gain.conj(), None
        bandpower = np.roll(bandpower[::-1], 1 - len(bandpower) % 2)
        added = None if added is None else added.conj()
    return Truth(
        eor, foreground, gain, systematics, bandpower, float(variance), reflections, *axes, added
    )
