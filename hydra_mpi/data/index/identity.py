"""What tells an input file from a changed one, cheaply and wherever it has been moved."""

import hashlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NotRequired, TypedDict

from pydantic import BaseModel

from hydra_mpi.config import Config
from hydra_mpi.data.baseline import Key
from hydra_mpi.data.formats.files import expand_globs
from hydra_mpi.data.formats.header import reading
from hydra_mpi.data.formats.npy import expand, is_template
from hydra_mpi.errors import InputError

#: A file up to this size is hashed whole. A larger one is sampled, in evenly spread blocks.
WHOLE_BYTES = 4 * 2**20
BLOCKS, BLOCK_BYTES = 256, 4096


class InputFile(TypedDict):
    #: The config key that names it.
    key: str
    path: str
    bytes: int
    digest: str
    #: When it was last written. A run adds this.
    modified_ns: NotRequired[int]


def input_paths(
    config: Config, visibilities: Sequence[Path], keys: Sequence[Key]
) -> list[tuple[str, Path]]:
    """Return every input file, with the config key that names it."""
    named = [("data.files", path) for path in visibilities]
    for name, path in _paths_in(config):
        if name != "data.files" and not name.startswith("output."):
            paths = (
                dict.fromkeys(expand(path, key) for key in keys) if is_template(path) else [path]
            )
            named += [(name, match) for each in paths for match in _existing(each)]
    return named


def _existing(pattern: Path) -> list[Path]:
    try:
        return expand_globs([pattern])
    except InputError:
        return []


def _paths_in(value: Any, name: str = "") -> Iterator[tuple[str, Path]]:
    if isinstance(value, Path):
        yield name[1:], value
    elif isinstance(value, BaseModel):
        for key, inner in value:
            yield from _paths_in(inner, f"{name}.{key}")
    elif isinstance(value, list):
        for inner in value:
            yield from _paths_in(inner, name)


def fingerprint(key: str, path: Path) -> InputFile:
    state, total = hashlib.sha256(), 0
    with reading(path):
        for part in sorted(path.rglob("*")) if path.is_dir() else [path]:
            if not part.is_file() or part.name == "table.lock":  # CASA writes its lock on reading.
                continue
            size = part.stat().st_size
            total += size
            with part.open("rb", buffering=BLOCK_BYTES) as file:
                if size <= WHOLE_BYTES:
                    state.update(file.read())
                    continue
                for block in range(BLOCKS):
                    file.seek(block * (size - BLOCK_BYTES) // (BLOCKS - 1))
                    state.update(file.read(BLOCK_BYTES))
    return {"key": key, "path": str(path), "bytes": total, "digest": state.hexdigest()}
