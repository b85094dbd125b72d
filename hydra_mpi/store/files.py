"""What all of a run's files share: a format version, atomic writing, and errors put plainly."""

import json
import os
import uuid
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

from hydra_mpi import outputs
from hydra_mpi.errors import InputError

FORMAT_VERSION = 2
#: The start of the name of every file or folder that is still being made.
PARTIAL = ".partial-"

GO_ON = "and run the same command again. Work up to the last checkpoint is kept."


def writing(path: Path) -> AbstractContextManager[None]:
    return outputs.writing(path, GO_ON)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"cannot read {path}: {error.strerror}. Check the path and its permissions."
        ) from None


def partial_name(folder: Path) -> Path:
    return folder / f"{PARTIAL}{uuid.uuid4().hex}"


def check_version(values: dict[str, Any], path: Path) -> None:
    version = values.get("format_version")
    if not isinstance(version, int) or version > FORMAT_VERSION:
        raise InputError(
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
            outputs.sync_path(path.parent)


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
