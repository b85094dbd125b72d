"""What all of a run's files share: a format version, atomic writing, and errors put plainly."""

import errno
import json
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from hydra_mpi.errors import InputError

FORMAT_VERSION = 1
#: The start of the name of every file or folder that is still being made.
PARTIAL = ".partial-"

_NO_ROOM = {
    errno.ENOSPC: "the disk is full. Free some space",
    errno.EDQUOT: "the disk quota is used up. Free some space",
    errno.EFBIG: "the file would pass the size limit (`ulimit -f`). Raise the limit",
}


class StoreError(InputError):
    """The file system refused. It is no chain's fault, and it stops the launch."""


def refusal(path: Path, code: int | None, detail: str) -> StoreError:
    cause = _NO_ROOM.get(code or 0, f"{detail}. Check the path and its permissions")
    return StoreError(
        f"cannot write {path}: {cause}, and run the same command again. "
        "Work up to the last checkpoint is kept."
    )


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise refusal(path, error.errno, error.strerror or str(error)) from None


@contextmanager
def reading(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StoreError(
            f"cannot read {path}: {error.strerror}. Check the path and its permissions."
        ) from None


def partial_name(folder: Path) -> Path:
    return folder / f"{PARTIAL}{uuid.uuid4().hex}"


def sync_path(path: Path) -> None:
    """Flush a file or a folder's names, on the file systems that can."""
    with suppress(OSError):
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def check_version(values: dict[str, Any], path: Path) -> None:
    version = values.get("format_version")
    if not isinstance(version, int) or version > FORMAT_VERSION:
        raise StoreError(
            f"{path} has format version {version}, from a newer hydra-mpi: this one reads up to "
            f"version {FORMAT_VERSION}. Upgrade hydra-mpi."
        )


def write_json(path: Path, values: dict[str, Any], durable: bool = True) -> None:
    """Replace a file whole, or not at all."""
    partial = partial_name(path.parent)
    with writing(path):
        try:
            with partial.open("w", encoding="utf-8") as file:
                file.write(json.dumps({"format_version": FORMAT_VERSION, **values}))
                if durable:
                    file.flush()
                    os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    if durable:
        sync_path(path.parent)


def read_json(path: Path) -> dict[str, Any] | None:
    """Return None if the file is absent or damaged."""
    with reading(path):
        try:
            values = json.loads(path.read_bytes())
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError, ValueError):
            return None
    if not isinstance(values, dict) or "format_version" not in values:
        return None
    check_version(values, path)
    return values
