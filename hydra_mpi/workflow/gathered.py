"""What a run's posterior.h5 was made from and how much it holds, read with h5py alone."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from hydra_mpi.store.directory import INPUTS, POSTERIOR, SETTINGS, Manifest, Name
from hydra_mpi.store.files import FORMAT_VERSION, check_version, fits, reading

#: The chains of each baseline, and the draws of each chain.
Held = Mapping[Name, tuple[int, int]]


class Gathered(NamedTuple):
    #: The run, as it stood at the gather.
    manifest: Manifest
    held: Held
    skipped: set[Name]
    unfinished: set[Name]
    failed: set[tuple[Name, int]]
    #: The run's `iterations_done` then. None in format version 1.
    iterations: int | None


def read_gathered(run: Path) -> Gathered | None:
    """Return None if the posterior is absent or damaged, and so is no result that could be lost."""
    path = run / POSTERIOR
    if not path.is_file():
        return None
    from hydra_mpi.store.hdf5 import open_hdf5

    with reading(path), path.open("rb"):
        pass  # A file that may not be read is not damaged.
    try:
        with open_hdf5(path) as file:
            version = int(file.attrs["format_version"])
            found = None if version > FORMAT_VERSION else _read(file, path)
    except (OSError, KeyError, RuntimeError, TypeError, ValueError):
        return None
    check_version({"format_version": version}, path)
    return found


def _read(file: Any, path: Path) -> Gathered | None:
    def rows(name: str, *columns: str) -> list[tuple[Name, list[Any]]]:
        stored = file[name].fields(["ant1", "ant2", "pol", *columns])[:].tolist()
        return [((ant1, ant2, pol.decode()), rest) for ant1, ant2, pol, *rest in stored]

    config, facts = json.loads(file["config"][()]), json.loads(file["facts"][()])
    if not (fits(config, SETTINGS) and fits(facts, {"inputs": INPUTS})):
        return None
    held = {key: (chains, draws) for key, (chains, draws) in rows("table", "chains", "draws")}
    problems = rows("problems", "kind", "chain")
    keys = sorted({*held, *(key for key, _ in problems)})
    return Gathered(
        Manifest(facts["code_version"], config, facts["inputs"], [], keys, source=path),
        held,
        skipped={key for key, (kind, _) in problems if kind == b"skipped"},
        unfinished={key for key, (kind, _) in problems if kind == b"missing"},
        failed={(key, chain) for key, (kind, chain) in problems if kind == b"failed"},
        iterations=facts.get("iterations"),
    )
