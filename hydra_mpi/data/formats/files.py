"""Find the visibility files, tell their formats, and hand each to its reader."""

import glob
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import h5py

from hydra_mpi.data.formats import uvdata, uvh5
from hydra_mpi.data.formats.header import Cut, Header, StoredRows, check_numbers, reading
from hydra_mpi.data.formats.measurement_set import choose_column
from hydra_mpi.errors import InputError
from hydra_mpi.numerics import Index

#: A file that marks a folder as each format.
_FOLDER_MARKS = {"vartable": "miriad", "OBSERVATION": "ms", "sch_read": "mir"}


@dataclass(frozen=True)
class VisibilityFile:
    path: Path
    #: As pyuvdata names it.
    file_type: str
    #: Of a measurement set.
    column: str | None = None
    #: A `UVData` in memory, for which `path` is only a name.
    held: Any = field(default=None, compare=False, repr=False)
    #: Its size and time of writing when it was found.
    state: tuple[int, int] | None = field(default=None, compare=False)

    @property
    def _for_pyuvdata(self) -> uvdata.Dataset:
        return uvdata.Dataset(self.path, self.file_type, self.column, self.held)

    def header(self, wanted: Index | None) -> Header:
        with reading(self.path):
            if self.file_type == "uvh5":
                header = uvh5.read_header(self.path, wanted)
            else:
                header = uvdata.read_header(self._for_pyuvdata, wanted)
            check_numbers(header.instrument, header.channels)
            return header

    def blocks(self, cuts: Sequence[Cut]) -> list[StoredRows]:
        """Read several parts, and open the file once for all of them."""
        with reading(self.path):
            if self.file_type == "uvh5":
                blocks = uvh5.read_blocks(self.path, cuts)
            else:
                blocks = uvdata.read_blocks(self._for_pyuvdata, cuts)
            # After the reading, so that a file which is replaced during it is noticed too.
            if self.state is not None and self.state != uvdata.state_of(self.path):
                raise ValueError("it has changed since the run began")
            for block, (rows, channels, *_) in zip(blocks, cuts, strict=True):
                if block.vis.shape[:2] != (len(rows), channels.stop - channels.start):
                    raise ValueError("it has changed since the run began")
            return blocks

    def metadata(self) -> Any:
        """Return a `UVData`, without its data if the format allows."""
        with reading(self.path):
            return uvdata.read_metadata(self._for_pyuvdata)


def find_files(
    patterns: Sequence[Path], column: str | None = None, unreadable: dict[Path, str] | None = None
) -> list[VisibilityFile]:
    """Tell each file's format, and the column to read if it is a measurement set.

    With `unreadable`, a file of no known format is put there with the reason, and not refused.
    """
    if not patterns:
        raise InputError("`data.files` is missing: name the visibility files to read.")
    files = []
    for path in expand_globs(patterns):
        try:
            files.append(_recognise(path, column))
        except InputError as error:
            if unreadable is None:
                raise
            unreadable[path] = str(error)
    columns = {file.column: file.path for file in files if file.column}
    if len(columns) > 1:
        raise InputError(
            f"{columns['CORRECTED_DATA']} has a CORRECTED_DATA column, but {columns['DATA']} has "
            "not. Calibrate it or leave it out, or set data.column=DATA to read that from all."
        )
    return files


def held_in_memory(data: Any, name: str) -> VisibilityFile:
    """Let a `UVData` stand for a file. It is read where it is, and never changed."""
    from pyuvdata import UVData

    if not isinstance(data, UVData):
        raise InputError(f"{name} is a {type(data).__name__}. Give a UVData or a path.")
    if data.metadata_only:
        raise InputError(f"{name} holds no visibilities. Read it with its data.")
    return VisibilityFile(Path(name), "memory", held=data)


def expand_globs(patterns: Sequence[Path]) -> list[Path]:
    """A file that is named twice counts once, and the order given plays no part."""
    paths = {path.resolve(): path for pattern in patterns for path in _matches(pattern)}
    return sorted(paths.values())


def column_notes(files: Sequence[VisibilityFile], wanted: str | None) -> list[str]:
    """Say which column of the measurement sets is read."""
    for file in files:
        if file.column:
            return [
                f"Visibilities are read from the {file.column} column of {file.path} (see "
                "data.column), and its weights are taken as nsamples."
            ]
    return ["data.column is not used: no file is a measurement set."] if wanted else []


def _recognise(path: Path, column: str | None) -> VisibilityFile:
    file_type = _file_type(path)
    with reading(path):
        return VisibilityFile(
            path,
            file_type,
            choose_column(path, column) if file_type == "ms" else None,
            state=uvdata.state_of(path),
        )


def _matches(pattern: Path) -> list[Path]:
    try:
        # The part that exists is taken literally: a folder's name may hold brackets.
        root = next(path for path in (pattern, *pattern.parents) if path.exists())
    except OSError as error:
        raise InputError(f"{pattern}: cannot be read ({error.strerror}).") from None
    if root == pattern:
        return [pattern]
    rest = str(pattern.relative_to(root))
    names = glob.glob(rest, root_dir=root, recursive=True)  # noqa: PTH207
    if not names:
        cause = "no file matches" if glob.has_magic(rest) else "no such file"
        raise InputError(f"{pattern}: {cause}. Check the path; in a config it starts from there.")
    return [root / name for name in names]


def _file_type(path: Path) -> str:
    with reading(path):
        if path.is_dir():
            for mark, file_type in _FOLDER_MARKS.items():
                if (path / mark).exists():
                    return file_type
            raise InputError(
                f"{path}: a folder, but not MIRIAD, MIR or a measurement set. "
                f"For the files in it, give {path / '*.uvh5'}."
            )
        if not path.is_file():
            raise ValueError("it is not a regular file")
        with path.open("rb") as file:
            start = file.read(8)
        if start == b"SIMPLE  ":
            return "uvfits"
        if start == b"\x89HDF\r\n\x1a\n" or h5py.is_hdf5(path):
            return "uvh5"
    cause = "is not UVH5 or UVFITS" if start else "is empty"
    raise InputError(
        f"{path}: the file {cause}. Give visibilities as UVH5, UVFITS, MIRIAD, MIR or a "
        "measurement set; pyuvdata converts other formats with write_uvh5."
    )
