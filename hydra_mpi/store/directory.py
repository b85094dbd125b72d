"""The run directory and its manifest, which says what the run is."""

from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hydra_mpi.errors import InputError
from hydra_mpi.outputs import check_output
from hydra_mpi.store.files import COUNT, NAME, PARTIAL, read_json, write_json, writing

if TYPE_CHECKING:
    from hydra_mpi.data.index.identity import InputFile

MANIFEST = "run.json"
LAUNCHES = "launches"
POSTERIOR = "posterior.h5"
FORMAT = "hydra-mpi run"

#: `(ant1, ant2, pol)`.
Name = tuple[int, int, str]


@dataclass(frozen=True)
class Manifest:
    code_version: str
    #: The settings, with the seed filled in.
    config: dict[str, Any]
    #: The identity of every input file.
    inputs: "list[InputFile]"
    notices: list[str]
    baselines: list[Name]
    #: Counts the changes to how much is to be sampled.
    revision: int = 0
    #: The file that it was read from.
    source: Path = field(default=Path(MANIFEST), compare=False)

    @property
    def extent(self) -> list[Any]:
        """What decides the amount of work in the run."""
        names = ("chains", "draws", "burn_in", "target_ess", "target_rhat", "round_draws")
        return [sorted(self.baselines), *(self.config["sampler"][name] for name in names)]


_TARGET = (None, float)
SETTINGS = {
    "cosmology": dict,
    "beam": dict,
    "sampler": dict.fromkeys(("seed", "chains", "draws", "burn_in", "round_draws"), COUNT)
    | {"target_ess": _TARGET, "target_rhat": _TARGET},
}
INPUTS = [{"key": str, "path": str, "bytes": COUNT, "digest": str, "modified_ns": int}]
_SHAPE = {
    "code_version": str,
    "config": SETTINGS,
    "inputs": INPUTS,
    "notices": [str],
    "baselines": [NAME],
    "revision": COUNT,
}


def write_manifest(folder: Path, manifest: Manifest) -> None:
    values = {name: getattr(manifest, name) for name in _SHAPE}
    write_json(folder / MANIFEST, {"format": FORMAT, **values})


def find_manifest(folder: Path) -> Manifest | None:
    values = read_json(folder / MANIFEST, _SHAPE)
    if values is None or values.get("format") != FORMAT or not values["baselines"]:
        return None
    values["baselines"] = list(dict.fromkeys(map(tuple, values["baselines"])))
    return Manifest(**{name: values[name] for name in _SHAPE}, source=folder / MANIFEST)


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
    """Whether `spectrum`, or a launch that was killed before it wrote the manifest, left this."""
    if (
        path.name == "spectrum.h5"
        or (path / "sums").is_dir()
        or (path / ".hydra-mpi-report").exists()
    ):
        return True
    if path.name == LAUNCHES and path.is_dir():
        return all(_is_ours(item) or (item / "launch.json").exists() for item in path.iterdir())
    return path.name.startswith(PARTIAL)


def _is_damaged(folder: Path) -> bool:
    with suppress(OSError), (folder / POSTERIOR).open("rb") as file:
        if file.read(4) == b"\x89HDF":
            return True
    return any(folder.glob(f"{LAUNCHES}/*/start.json"))


def _damaged(folder: Path) -> InputError:
    copies = sorted(folder.glob(f"{LAUNCHES}/*/{MANIFEST}"))
    advice = (
        f"To restore it, copy {copies[-1]} over it."
        if copies
        else f"`report` and `export` need only {folder / POSTERIOR}. Give `run` a new directory."
    )
    return InputError(f"{folder / MANIFEST} is missing or damaged. {advice}")
