"""A run's results in the formats of other programs. docs/output.md describes each."""

from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Protocol, cast

from hydra_mpi.data.baseline import Key
from hydra_mpi.errors import InputError
from hydra_mpi.outputs import check_output, replacing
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
    target = path.expanduser().resolve()

    def check() -> None:
        kind, is_folder = f"{format} export", format == "hydra-pspec"
        check_output(target, kind, exporter.is_export, overwrite=overwrite, is_folder=is_folder)

    check()
    with replacing(target, check) as draft:
        notices = exporter.write(run, keys, draft)

    if not baselines and (absent := {*run.skipped, *run.failed, *run.missing} - set(keys)):
        notices.append(f"Baselines left out because they have no posterior: {len(absent):,}.")
    wrote = f"Wrote {path}: {len(keys):,} baseline{'s' * (len(keys) > 1)}."
    return [wrote, *(f"Note: {notice}" for notice in notices)]


def _select(run: Run, baselines: Sequence[str]) -> list[Key]:
    if not run:
        raise InputError(f"{run.path} holds no posterior. `hydra-mpi status` says why.")
    return sorted({key for text in baselines for key in find_keys(run, text)} or run)
