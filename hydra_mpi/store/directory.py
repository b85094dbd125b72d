"""The run directory and its manifest, which says what the run is."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from hydra_mpi.data.index.identity import InputFile
from hydra_mpi.errors import InputError
from hydra_mpi.outputs import check_output
from hydra_mpi.store.files import PARTIAL, read_json, write_json, writing

MANIFEST = "run.json"
LAUNCHES = "launches"
FORMAT = "hydra-mpi run"

#: `(ant1, ant2, pol)`.
Name = tuple[int, int, str]


@dataclass(frozen=True)
class Manifest:
    code_version: str
    #: The settings, with the seed filled in.
    config: dict[str, Any]
    #: The identity of every input file.
    inputs: list[InputFile]
    notices: list[str]
    baselines: list[Name]
    #: Counts the changes to how much is to be sampled.
    revision: int = 0


def write_manifest(folder: Path, manifest: Manifest) -> None:
    write_json(folder / MANIFEST, {"format": FORMAT, **vars(manifest)})


def find_manifest(folder: Path) -> Manifest | None:
    values = read_json(folder / MANIFEST)
    names = [field.name for field in fields(Manifest)]
    if values is None or values.get("format") != FORMAT or not values.keys() >= set(names):
        return None
    values["baselines"] = list(map(tuple, values["baselines"]))
    return Manifest(**{name: values[name] for name in names})


def read_manifest(folder: Path) -> Manifest:
    if manifest := find_manifest(folder):
        return manifest
    if _is_damaged(folder):
        raise _damaged(folder)
    cause = f"it has no {MANIFEST} of hydra-mpi's" if folder.exists() else "it does not exist"
    raise InputError(f"{folder} is not a run: {cause}. Give the output directory of a run.")


def check_directory(folder: Path) -> None:
    """Refuse to run in anything but a run, an empty folder or nothing."""

    def is_run(folder: Path) -> bool:
        # Listed before the manifest is looked for, as another part may be starting the run.
        is_new, damaged = all(map(_is_ours, folder.iterdir())), _is_damaged(folder)
        manifest = find_manifest(folder)
        if damaged and not manifest:
            raise _damaged(folder)
        return is_new or manifest is not None

    check_output(folder, "run", is_run, is_folder=True)


def create_directory(folder: Path) -> None:
    check_directory(folder)
    with writing(folder):
        (folder / LAUNCHES).mkdir(parents=True, exist_ok=True)


def _is_ours(path: Path) -> bool:
    """Whether a first launch that was killed before it wrote the manifest may have left this."""
    if path.name == LAUNCHES and path.is_dir():
        return all(_is_ours(item) or (item / "launch.json").exists() for item in path.iterdir())
    return path.name.startswith(PARTIAL)


def _is_damaged(folder: Path) -> bool:
    return any(folder.glob(f"{LAUNCHES}/*/start.json"))


def _damaged(folder: Path) -> InputError:
    return InputError(
        f"{folder / MANIFEST} is missing or damaged. To restore it, copy the newest "
        f"{folder / LAUNCHES}/*/{MANIFEST} over it."
    )
