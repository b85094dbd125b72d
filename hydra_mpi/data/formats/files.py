"""Find the visibility files, tell their formats, and hand each to its reader."""

import glob
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import h5py

from hydra_mpi.arrays import Index
from hydra_mpi.data.formats import uvdata, uvh5
from hydra_mpi.data.formats.header import Block, Header, reading
from hydra_mpi.errors import InputError

#: A file that marks a folder as each format.
_FOLDER_MARKS = {"vartable": "miriad", "OBSERVATION": "ms", "sch_read": "mir"}


@dataclass(frozen=True)
class VisibilityFile:
    path: Path
    #: As pyuvdata names it.
    file_type: str

    def header(self, wanted: Index | None) -> Header:
        with reading(self.path):
            if self.file_type == "uvh5":
                return uvh5.read_header(self.path, wanted)
            return uvdata.read_header(self.path, self.file_type, wanted)

    def block(self, rows: Index, channels: slice, slots: slice, with_w: bool) -> Block:
        with reading(self.path):
            if self.file_type == "uvh5":
                block = uvh5.read_block(self.path, rows, channels, slots, with_w)
            else:
                block = uvdata.read_block(self.path, self.file_type, rows, channels, slots)
            if block.vis.shape[:2] != (len(rows), channels.stop - channels.start):
                raise ValueError("it has changed since the run began")
            return block


def find_files(patterns: Sequence[Path]) -> list[VisibilityFile]:
    """Expand globs. A file that is named twice counts once, and the order given plays no part."""
    if not patterns:
        raise InputError("`data.files` is missing: name the visibility files to read.")
    paths = {path.resolve(): path for pattern in patterns for path in _matches(pattern)}
    return [VisibilityFile(path, _file_type(path)) for path in sorted(paths.values())]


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
