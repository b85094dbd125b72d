"""A run's results in the formats of other programs. docs/output.md describes each."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from importlib import import_module
from pathlib import Path
from typing import Protocol, cast

from hydra_mpi.checks.remarks import remark_lines, worst_first
from hydra_mpi.checks.remarks import remarks as run_remarks  # A module here has that name.
from hydra_mpi.data.baseline import Key
from hydra_mpi.errors import InputError
from hydra_mpi.outputs import check_output, replacing
from hydra_mpi.results.baseline.run import Run, open_run
from hydra_mpi.results.baseline.selection import find_keys
from hydra_mpi.results.spectrum.file import FILE_NAME, holdings, open_spectrum
from hydra_mpi.results.spectrum.spectrum import Spectrum

_MODULES = {"arviz": "netcdf", "uvh5": "uvh5", "csv": "summary_csv", "hydra-pspec": "hydra_pspec"}
_SPECTRUM_MODULES = {
    "uvpspec": "uvpspec",
    "eor-limits": "eor_limits",
    "csv": "spectrum_csv",
    "arviz": "spectrum_netcdf",
}


class Exporter(Protocol):
    """What the module of each format holds."""

    def write(self, run: Run, keys: list[Key], path: Path) -> list[str]:
        """Write these baselines to a path that does not exist, and return any notices."""

    def is_export(self, path: Path) -> bool:
        """Whether what is at the path came from `write`, and holds nothing else."""


class SpectrumExporter(Protocol):
    """The same, for the array's spectrum."""

    def write(self, spectrum: Spectrum, path: Path) -> list[str]: ...

    def is_export(self, path: Path) -> bool: ...


def export(
    folder: Path, format: str, path: Path, baselines: Sequence[str] = (), overwrite: bool = False
) -> list[str]:
    """Export a run or a spectrum. Where a format suits both and the folder holds both, the run."""
    has_run, has_spectrum = holdings(folder)
    if format in _SPECTRUM_MODULES and (format not in _MODULES or (has_spectrum and not has_run)):
        if baselines:
            raise InputError("A spectrum is of the whole array. Leave out --baseline.")
        return _export_spectrum(folder, format, path, overwrite)
    if has_spectrum and not has_run:
        raise InputError(
            f"{folder} holds a spectrum, and the {format} format is for a run. Give one of "
            f"{', '.join(_SPECTRUM_MODULES)}."
        )
    lines = export_run(folder, format, path, baselines, overwrite)
    if has_spectrum and format in _SPECTRUM_MODULES:
        lines.append(f"Note: That is the run. For the spectrum, export {folder / FILE_NAME}.")
    return lines


def _export_spectrum(folder: Path, format: str, path: Path, overwrite: bool) -> list[str]:
    spectrum = open_spectrum(folder)
    exporter = cast(SpectrumExporter, import_module(f"{__name__}.{_SPECTRUM_MODULES[format]}"))
    with _drafting(path, format, exporter.is_export, overwrite) as draft:
        remarks = exporter.write(spectrum, draft)
    return [f"Wrote {path}: the array's spectrum.", *remarks]


def _drafting(
    path: Path, format: str, is_export: Callable[[Path], bool], overwrite: bool
) -> AbstractContextManager[Path]:
    target = path.expanduser().resolve()

    def check() -> None:
        kind, is_folder = f"{format} export", format == "hydra-pspec"
        check_output(target, kind, is_export, overwrite=overwrite, is_folder=is_folder)

    check()
    return replacing(target, check)


def export_run(
    folder: Path, format: str, path: Path, baselines: Sequence[str] = (), overwrite: bool = False
) -> list[str]:
    """Export a run, whole or not at all, and return what to tell the user."""
    run = open_run(folder)
    keys = _select(run, baselines)
    exporter = cast(Exporter, import_module(f"{__name__}.{_MODULES[format]}"))
    with _drafting(path, format, exporter.is_export, overwrite) as draft:
        notices = exporter.write(run, keys, draft)

    if not baselines and (absent := {*run.skipped, *run.failed, *run.missing} - set(keys)):
        notices.append(f"Baselines left out because they have no posterior: {len(absent):,}.")
    wrote = f"Wrote {path}: {len(keys):,} baseline{'s' * (len(keys) > 1)}."
    chosen = set(keys)
    warnings = run_remarks(run, [key for key in worst_first(run) if key in chosen])["Warning"]
    notes = [f"Note: {notice}" for notice in notices]
    return [wrote, *notes, *remark_lines("Warning", warnings, len(keys))]


def _select(run: Run, baselines: Sequence[str]) -> list[Key]:
    if not run:
        raise InputError(f"{run.path} holds no posterior. `hydra-mpi status` says why.")
    return sorted({key for text in baselines for key in find_keys(run, text)} or run)
