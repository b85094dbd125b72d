"""The stage before any baseline is analysed: fit each night's coupling, and read without it."""

import hashlib
import json
import shutil
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hydra_mpi import parallel
from hydra_mpi.config import Config
from hydra_mpi.data import Catalog, survey
from hydra_mpi.data.index.identity import InputFile, fingerprint
from hydra_mpi.errors import InputError
from hydra_mpi.instrument.coupling.fit import fit_coupling
from hydra_mpi.instrument.coupling.job import FitJob, Shelf
from hydra_mpi.instrument.coupling.night import Removal, Uncoupling, fit_notices, night_jobs
from hydra_mpi.instrument.coupling.profile import Profile, measure_profile
from hydra_mpi.notices import Notice, from_json
from hydra_mpi.outputs import try_lock
from hydra_mpi.parallel import Halt, Interrupted, World
from hydra_mpi.sampler import one_thread
from hydra_mpi.store.files import read_json, reading, whole_file, write_json, writing

FOLDER = "coupling"
#: Written last, when a fit is finished. It holds the format version and the notices.
RECORD = "fit.json"


@dataclass(frozen=True)
class Folder:
    """A shelf on disk. Each array is a .npy file, which is replaced whole and read as needed."""

    path: Path
    durable: bool

    def __getitem__(self, name: str) -> NDArray[Any]:
        path = self.path / f"{name}.npy"
        with reading(path):
            try:
                return np.asarray(np.load(path, mmap_mode="r", allow_pickle=False))
            except (ValueError, EOFError, FileNotFoundError):
                raise InputError(
                    f"{path} is damaged or missing. Remove the folder {self.path.parent}, and run "
                    "the same command again."
                ) from None

    def __setitem__(self, name: str, values: NDArray[Any]) -> None:
        with writing(self.path):
            self.path.mkdir(parents=True, exist_ok=True)
        with whole_file(self.path / f"{name}.npy", self.durable) as file:
            np.save(file, values, allow_pickle=False)

    def __contains__(self, name: str) -> bool:
        return (self.path / f"{name}.npy").is_file()


class Uncoupled(NamedTuple):
    """The nights' catalogs, which now read the visibilities without their coupling."""

    catalogs: dict[int, Catalog]
    #: Of all the fits together, if there was any.
    profile: Profile | None


def every_baseline(config: Config) -> Config:
    """Return the config whose survey has the baselines that the fit uses."""
    data = config.data.model_copy(update={"baselines": None, "length_m": None})
    return config.model_copy(update={"data": data})


def fit_digest(config: Config, files: Sequence[Any]) -> str:
    """Return a digest of all on which the fits depend. `files` identifies the inputs' content."""
    chosen = {"data": {"files", "baselines", "length_m"}}
    settings = config.model_dump(include={"data", "noise"}, exclude=chosen, exclude_defaults=True)
    assert config.systematics.coupling is not None
    values = _without_paths(settings), config.systematics.coupling.tail_ns
    files = [*files, config.foregrounds.buffer_ns]
    return hashlib.sha256(json.dumps([values, files], default=str).encode()).hexdigest()[:16]


def _without_paths(value: Any) -> Any:
    """A file stands for its content, so that it may move."""
    if isinstance(value, dict):
        return {key: _without_paths(each) for key, each in value.items()}
    if isinstance(value, list):
        return list(map(_without_paths, value))
    return None if isinstance(value, Path) else value


def uncouple(
    catalogs: Mapping[int, Catalog],
    whole: Mapping[int, Catalog],
    folder: Path | None = None,
    world: World | None = None,
    halt: Halt | None = None,
) -> Uncoupled:
    """Fit each night of `catalogs` on `whole`, which has all its baselines. Rank 0 calls this.

    Without a `folder`, all is in memory. With one, which must be named by `fit_digest`, finished
    fits and steps are not repeated. With a `world`, call it through `uncouple_on`.
    """
    world, halt = world or World(), Halt() if halt is None else halt
    uncoupled, profiles = {}, []
    for night, catalog in catalogs.items():
        removals, notices = [], []
        for job in night_jobs(whole[night], night, partial(_shelves, folder)):
            if isinstance(job, Notice):
                notices.append(job)
                continue
            notices += _fit(job, world, halt)
            removals.append(Removal(job.network, job.kept))
            profiles.append(Profile(*(job.kept[name] for name in Profile._fields)))
        subtracted = Uncoupling(tuple(removals), tuple(dict.fromkeys(notices)))
        uncoupled[night] = replace(catalog, subtracted=subtracted)
    return Uncoupled(uncoupled, Profile.joined(profiles) if profiles else None)


def uncouple_on(world: World, halt: Halt, work: Callable[..., Any], *arguments: Any) -> Any:
    """Call `work(world, halt, *arguments)`, which calls `uncouple`, on rank 0 as the others help.

    Every rank calls this. Rank 0 gets what it returns, or None if it was halted.
    """
    if world.rank:
        _serve(world, halt)
        return None
    try:
        result = work(world, halt, *arguments)
    except Interrupted:
        result = None
    world.broadcast(None)
    return result


def uncoupled_run(
    world: World, halt: Halt, catalog: Catalog, inputs: list[InputFile], run: Path | None
) -> Catalog:
    """Return the catalog of a run, which fits its files as one night. Rank 0 calls this."""
    folder = run_folder(run, catalog.config, inputs) if run else None
    whole = halt.interruptibly(survey, every_baseline(catalog.config))
    with _alone_in(folder, halt) if folder else nullcontext():
        return uncouple({0: catalog}, {0: whole}, folder, world, halt).catalogs[0]


def as_in_run(catalog: Catalog, run: Path) -> Catalog:
    """Return a catalog that reads what a finished run read. A lost fit is repeated in memory."""
    if catalog.config.systematics.coupling is None:
        return catalog
    inputs = [fingerprint(*named) for named in catalog.inputs]
    is_kept = any(run_folder(run, catalog.config, inputs).glob(f"*/kept/{RECORD}"))
    with one_thread():
        return uncoupled_run(World(), Halt(), catalog, inputs, run if is_kept else None)


def run_folder(run: Path, config: Config, inputs: list[InputFile]) -> Path:
    """A run's draws outlive its code, so its fit does too."""
    digests = sorted(one["digest"] for one in inputs if one["key"].startswith(("data.", "noise.")))
    return run / FOLDER / fit_digest(config, digests)


@contextmanager
def _alone_in(folder: Path, halt: Halt) -> Iterator[None]:
    """The parts of a run start together. The first fits, and the others wait for it."""
    with ExitStack() as held:
        with suppress(OSError):  # A folder that is read-only can still be read.
            folder.mkdir(parents=True, exist_ok=True)
            lock = held.enter_context((folder / "lock").open("a"))
            while try_lock(lock.fileno()) is False:
                halt.interruptibly(time.sleep, 1)
        yield


def keep_only(folder: Path) -> None:
    """Remove the fits to other data or settings that lie beside these."""
    for other in set(folder.parent.glob("*")) - {folder}:
        shutil.rmtree(other, ignore_errors=True)


def _shelves(folder: Path | None, name: str) -> tuple[Shelf, Shelf]:
    if folder is None:
        return {}, {}
    return Folder(folder / name / "scratch", False), Folder(folder / name / "kept", True)


def _fit(job: FitJob, world: World, halt: Halt) -> Sequence[Notice]:
    """Fit unless that is done, and return what there is to say of it."""
    record = job.kept.path / RECORD if isinstance(job.kept, Folder) else None
    if record and (stored := read_json(record, {"notices": list})):
        return from_json(stored["notices"])
    world.broadcast(job)
    state = fit_coupling(job, partial(_spread, world, halt, job))
    job.kept["amplitudes"] = state.amplitudes
    for name, values in measure_profile(job, state)._asdict().items():
        job.kept[name] = values
    notices = fit_notices(job, state)
    if record and isinstance(job.scratch, Folder):
        write_json(record, {"notices": list(map(vars, notices))})
        shutil.rmtree(job.scratch.path, ignore_errors=True)
    elif isinstance(job.scratch, dict):
        job.scratch.clear()
    return notices


def _spread(world: World, halt: Halt, job: FitJob, work: Any, count: int) -> list[Any]:
    if count == 1:
        results = {} if halt else {0: halt.interruptibly(work, job, 0)}
    else:
        results = dict(_run(world, halt, job, world.broadcast(work), count))
    if len(results) < count:
        raise Interrupted(halt.reason)
    return [results[piece] for piece in range(count)]


def _run(world: World, halt: Halt, job: FitJob, work: Any, count: int) -> Iterator[tuple[int, Any]]:
    return parallel.distribute(world, range(count), partial(work, job), halt)


def _serve(world: World, halt: Halt) -> None:
    job: Any = None
    while (message := world.broadcast(None)) is not None:
        if isinstance(message, FitJob):
            job = message
        else:
            next(_run(world, halt, job, message, 0), None)
