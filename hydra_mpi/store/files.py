"""What all of a run's files share: a format version, atomic writing, and errors put plainly."""

import json
import os
import uuid
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from hydra_mpi import outputs
from hydra_mpi.errors import InputError

FORMAT_VERSION = 2
#: The start of the name of every file or folder that is still being made.
PARTIAL = ".partial-"

#: The shapes, for `fits`, of a count and of a baseline's `(ant1, ant2, pol)`.
COUNT = range(2**63)
NAME = [COUNT, COUNT, str]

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
    if (version := values["format_version"]) > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, from a newer hydra-mpi: this one reads up to "
            f"version {FORMAT_VERSION}. Upgrade hydra-mpi."
        )


def write_json(path: Path, values: dict[str, Any], durable: bool = True) -> None:
    with whole_file(path, durable) as file:
        file.write(json.dumps({"format_version": FORMAT_VERSION, **values}).encode())


@contextmanager
def whole_file(path: Path, durable: bool) -> Iterator[BinaryIO]:
    """Replace a file whole, or not at all."""
    partial = partial_name(path.parent)
    with writing(path):
        try:
            with partial.open("wb") as file:
                yield file
                if durable:
                    file.flush()
                    os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
        if durable:
            outputs.sync_path(path.parent)


def read_json(path: Path, shape: dict[str, Any]) -> dict[str, Any] | None:
    """Return None if the file is absent, damaged or of another shape."""
    with reading(path):
        try:
            text = path.read_bytes()
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None
    return parse_json(text, shape, path)


def parse_json(text: bytes, shape: dict[str, Any], path: Path) -> dict[str, Any] | None:
    try:
        values = json.loads(text)
    except (ValueError, RecursionError):
        return None
    if not fits(values, {"format_version": COUNT}):
        return None
    check_version(values, path)
    return values if fits(values, shape) else None


def fits(value: Any, shape: Any) -> bool:
    """Whether JSON has a shape. This stands in for pydantic, which is too slow for `status`.

    A shape is a type, a range, None, a tuple of alternatives, a dict of the keys that must be
    there, a list of one shape for any number of items, or a list with a shape for each item.
    """
    match shape:
        case dict():
            is_dict = isinstance(value, dict) and shape.keys() <= value.keys()
            return is_dict and all(fits(value[name], shape[name]) for name in shape)
        case tuple():
            return any(fits(value, one) for one in shape)
        case list() if isinstance(value, list):
            shapes = shape * len(value) if len(shape) == 1 else shape
            return len(shapes) == len(value) and all(map(fits, value, shapes))
        case range():
            return type(value) is int and value in shape
    if shape is float:
        return type(value) in (int, float) and abs(value) < 1e300
    return value is shape or type(value) is shape
