"""The folders and .npy files that hydra-pspec's `run-hydra-pspec.py` writes."""

import json
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hydra_mpi.data.baseline import Key
from hydra_mpi.model.systematics.record import modes_from_record
from hydra_mpi.numerics import Real, power, to_channel, to_delay
from hydra_mpi.results.baseline.posterior import Posterior
from hydra_mpi.results.baseline.run import Run
from hydra_mpi.version import __version__

#: Says what wrote the folder, and what it put there.
MANIFEST = "hydra-mpi.json"
FORMAT_VERSION = 1
FILES = ("dps-eor.npy", "ln-post.npy", "cov-eor.npy", "gcr-eor.npy", "fg-amps.npy", "chisq.npy")


def write(run: Run, keys: list[Key], path: Path) -> list[str]:
    several_pols = len({key.pol for key in keys}) > 1
    folders = [f"{key.pol}/" * several_pols + f"{key.ant1}-{key.ant2}" for key in keys]
    for key, folder in zip(keys, folders, strict=True):
        (path / folder).mkdir(parents=True)
        _write_baseline(run[key], path / folder)
    manifest = {
        "format_version": FORMAT_VERSION,
        "code_version": __version__,
        "folders": folders,
        "warnings": {folder: run[key].warnings for key, folder in zip(keys, folders, strict=True)},
        "config": json.loads(run.config.model_dump_json()),
    }
    (path / MANIFEST).write_text(json.dumps(manifest, indent=2) + "\n")

    if not run.config.output.fields_every:
        return [
            "gcr-eor.npy, fg-amps.npy and chisq.npy hold no draws, because the run kept no whole "
            "fields. Sample with output.fields_every to keep them."
        ]
    return []


def is_export(path: Path) -> bool:
    try:
        folders = json.loads((path / MANIFEST).read_text())["folders"]
        ours = {path / MANIFEST} | {path / folder / name for folder in folders for name in FILES}
    except (OSError, ValueError, KeyError, TypeError):
        return False
    ours |= {parent for file in ours for parent in file.parents}
    return all(entry in ours for entry in path.rglob("*"))


def _write_baseline(posterior: Posterior, folder: Path) -> None:
    channels = len(posterior.freq_Hz)
    bandpower = posterior.bandpower.reshape(-1, channels)
    if posterior.facts["scheme"] == "map" and "bandpower" in posterior.facts["held"]:
        # Its `map_estimate` filters with a given spectrum, and reports that of the filtered field.
        filtered = posterior.eor_mean[posterior.record.arrays["informative"]]
        bandpower = power(to_delay(filtered)).mean(axis=0, keepdims=True)
    # hydra-pspec's transform is not normalised.
    np.save(folder / "dps-eor.npy", channels * bandpower)
    np.save(folder / "ln-post.npy", posterior.log_posterior.ravel())
    # It keeps the covariance of its last draw alone.
    waves = to_channel(np.eye(channels))
    np.save(folder / "cov-eor.npy", (waves.T * bandpower[-1]) @ waves.conj())

    for name, draws in (("gcr-eor", posterior.eor), ("fg-amps", posterior.foreground_amplitudes)):
        np.save(folder / f"{name}.npy", _pooled(draws))
    np.save(folder / "chisq.npy", _chisq(posterior))


def _pooled(draws: NDArray[Any]) -> NDArray[Any]:
    """Put the chains end to end."""
    return draws.reshape(draws.shape[0] * draws.shape[1], *draws.shape[2:])


def _chisq(posterior: Posterior) -> Real:
    """Return (kept, time, channel) `w |d - model|²`, which is 0 where a sample was not used."""
    eor, amplitudes = _pooled(posterior.eor), _pooled(posterior.foreground_amplitudes)
    chisq = np.zeros(eor.shape)
    if not chisq.size:
        return chisq
    record = posterior.record
    modes, basis = modes_from_record(record), record.arrays["foreground_basis"]
    used = record.arrays["informative"]
    crosstalk = _pooled(posterior.crosstalk[:, posterior.field_draws])
    for draw, b in enumerate(_pooled(posterior.systematics[:, posterior.field_draws])):
        model = (1 + np.tensordot(b, modes, 1)) * (eor[draw] + amplitudes[draw] @ basis.T)
        model += posterior.crosstalk_field(crosstalk[draw])
        chisq[draw, used] = (posterior.weights * power(posterior.vis - model))[used]
    return chisq
