"""What tells an input file from a changed one, cheaply and wherever it has been moved."""

import hashlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NotRequired, TypedDict

from pydantic import BaseModel

from hydra_mpi.config import Config
from hydra_mpi.data.baseline import Key
from hydra_mpi.data.formats.header import reading
from hydra_mpi.data.formats.npy import expand, is_template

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


def identify(config: Config, visibilities: Sequence[Path], keys: Sequence[Key]) -> list[InputFile]:
    """Return the config key, path, size and digest of every input file."""
    named = [("data.files", path) for path in visibilities]
    for name, path in _paths_in(config):
        if name != "data.files" and not name.startswith("output."):
            paths = (
                dict.fromkeys(expand(path, key) for key in keys) if is_template(path) else [path]
            )
            named += [(name, each) for each in paths if each.exists()]
    return [_fingerprint(name, path) for name, path in named]


def _paths_in(value: Any, name: str = "") -> Iterator[tuple[str, Path]]:
    if isinstance(value, Path):
        yield name[1:], value
    elif isinstance(value, BaseModel):
        for key, inner in value:
            yield from _paths_in(inner, f"{name}.{key}")
    elif isinstance(value, list):
        for inner in value:
            yield from _paths_in(inner, name)


def _fingerprint(key: str, path: Path) -> InputFile:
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
