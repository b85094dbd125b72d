"""Which of a run's files have gone or shrunk, from the list that each launch leaves at its end."""

from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from hydra_mpi.errors import InputError, list_some
from hydra_mpi.store.directory import LAUNCHES
from hydra_mpi.store.files import COUNT, read_json, write_json
from hydra_mpi.store.journal import EVENTS
from hydra_mpi.store.launches import WHOLE, Launch, launch_folders, list_launches

INVENTORY = "files.json"
_SHAPE = {"whole": bool, "files": [[str, COUNT]]}


def write_inventory(launch: Launch, is_complete: bool) -> None:
    """List the launch's files. One that found or made every chain whole lists the run's."""
    run, whole = launch.folder.parents[1], is_complete and launch.part == WHOLE
    # It serves only to name what is lost, so a full disk need not be reported here.
    with suppress(InputError, OSError):
        files = [
            (f"{folder.name}/{path.name}", path.stat().st_size)
            for folder in (launch_folders(run) if whole else [launch.folder])
            for path in (*sorted(folder.glob("*.h5")), *folder.glob(EVENTS))
        ]
        write_json(launch.folder / INVENTORY, {"whole": whole, "files": files}, durable=False)


def damaged_files(run: Path) -> list[str]:
    """Return a sentence for each listed file that is missing or cut short."""
    found = []
    for folder in reversed(launch_folders(run)):
        listed = read_json(folder / INVENTORY, _SHAPE) or {"whole": False, "files": []}
        for name, size in listed["files"]:
            path = run / LAUNCHES / name
            try:
                if (left := path.stat().st_size) < size:
                    found.append(f"{path} has {left:,} of its {size:,} bytes")
            except (OSError, ValueError):
                found.append(f"{path} is missing")
        if listed["whole"]:
            break
    return found


def explain_loss(run: Path, readable: Collection[str], suspects: Collection[str]) -> str:
    """Name the files behind a loss of draws, even those of a launch that left no list.

    The pools in which a checkpoint was found are `readable`, and `suspects` lack some of theirs.
    """
    found, launches = damaged_files(run), list_launches(run)
    if not launch_folders(run):
        found = [f"{run / LAUNCHES} is missing or empty"]
    for launch in () if found else launches:
        ranks, is_shared = range(launch.facts["ranks"]), launch.facts["store"] == "mpio"
        for name in ["shared.h5"] if is_shared else [f"rank-{rank:05d}.h5" for rank in ranks]:
            file, path = f"{launch.folder.name}/{name}", launch.folder / name
            if not path.exists():
                found.append(f"{path} is missing, unless it never held a draw")
            elif file not in readable or file in suspects:
                found.append(f"{path} may be damaged")
    found = found or [f"A pool or an {EVENTS} in {run / LAUNCHES} is missing or damaged"]
    return list_some(found)
