"""A run's results in the formats of other programs. docs/output.md describes each."""

import shutil
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from tempfile import mkdtemp
from typing import Protocol, cast

from hydra_mpi.data.baseline import Key
from hydra_mpi.errors import InputError
from hydra_mpi.posterior.run import Run, open_run
from hydra_mpi.posterior.selection import find_keys

_MODULES = {"arviz": "netcdf", "uvh5": "uvh5", "csv": "summary_csv", "hydra-pspec": "hydra_pspec"}


class Exporter(Protocol):
    """What the module of each format holds."""

    def write(self, run: Run, keys: list[Key], path: Path) -> list[str]:
        """Write these baselines to a path that does not exist, and return any notices."""

    def is_export(self, path: Path) -> bool:
        """Whether what is at the path came from `write`, and holds nothing else."""


def export_run(
    folder: Path, format: str, path: Path, baselines: Sequence[str] = (), overwrite: bool = False
) -> list[str]:
    """Export a run, whole or not at all, and return what to tell the user."""
    run = open_run(folder)
    keys = _select(run, baselines)
    exporter = cast(Exporter, import_module(f"{__name__}.{_MODULES[format]}"))
    try:
        target = path.expanduser().resolve()
        _check_free(target, exporter, format, overwrite)
        target.parent.mkdir(parents=True, exist_ok=True)
        scratch = Path(mkdtemp(prefix=".hydra-mpi-export-", dir=target.parent))
        try:
            notices = exporter.write(run, keys, scratch / "new")
            # Writing may have taken hours.
            _check_free(target, exporter, format, overwrite)
            _move_in(scratch / "new", target, scratch)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. Make room, or give another path."
        ) from error

    if not baselines and (absent := {*run.skipped, *run.failed, *run.missing} - set(keys)):
        notices.append(f"Baselines left out because they have no posterior: {len(absent):,}.")
    wrote = f"Wrote {path}: {len(keys):,} baseline{'s' * (len(keys) > 1)}."
    return [wrote, *(f"Note: {notice}" for notice in notices)]


def _select(run: Run, baselines: Sequence[str]) -> list[Key]:
    if not run:
        raise InputError(f"{run.path} holds no posterior. `hydra-mpi status` says why.")
    return sorted({key for text in baselines for key in find_keys(run, text)} or run)


def _check_free(path: Path, exporter: Exporter, format: str, overwrite: bool) -> None:
    if not path.exists():
        return
    if path.is_dir():
        if format != "hydra-pspec":
            raise InputError(f"{path} is a folder. Give -o the name of the file to write.")
        if not any(path.iterdir()):
            return
    if not ((path.is_file() or path.is_dir()) and exporter.is_export(path)):
        raise InputError(
            f"{path} exists, and holds something other than an earlier {format} export. "
            "Give another path with -o."
        )
    if not overwrite:
        raise InputError(f"{path} is an earlier export. Add --overwrite, or give another path.")


def _move_in(new: Path, target: Path, bin: Path) -> None:
    if not target.is_dir():
        new.replace(target)
        return
    # The folder itself stays: it may be somebody's working directory.
    (bin / "old").mkdir()
    for source, destination in ((target, bin / "old"), (new, target)):
        for entry in list(source.iterdir()):
            entry.rename(destination / entry.name)
