"""Trees of dataclasses and arrays as `.npz` files, with no pickles.

`head` is JSON with the format version and the caller's facts. `tree` is JSON too, in which each
array is the name of another entry.
"""

import json
import sys
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields, is_dataclass
from enum import Enum
from pathlib import Path
from typing import Any

import numpy as np

from hydra_mpi.numerics import Arrays
from hydra_mpi.store.files import FORMAT_VERSION, check_version, reading, whole_file

#: A file can name only the dataclasses, named tuples and enumerations of these modules.
_MODULES = ("hydra_mpi.array.", "hydra_mpi.notices")
_SEQUENCES = {"tuple": tuple, "list": list}


class Unreadable(Exception):
    """The file is absent or damaged, or holds classes that have changed since."""


def flatten(value: Any) -> tuple[Any, Arrays]:
    """Return a tree as JSON and its arrays, all in C order: BLAS rounds differently for each."""
    arrays: Arrays = {}

    def node(value: Any) -> Any:
        kind = type(value)
        name = f"{kind.__module__}:{kind.__name__}"
        if isinstance(value, np.ndarray | np.generic | complex):
            arrays[str(len(arrays))] = np.asarray(value, order="C")
            return ["array" if kind is np.ndarray else "scalar", str(len(arrays) - 1)]
        if is_dataclass(value):
            return [name, {each.name: node(getattr(value, each.name)) for each in fields(value)}]
        if hasattr(kind, "_fields"):
            return [name, {field: node(part) for field, part in value._asdict().items()}]
        if isinstance(value, Enum):
            return [name, {"value": value.value}]
        if isinstance(value, dict):
            return ["dict", [node(item) for item in value.items()]]
        return [kind.__name__, list(map(node, value))] if kind in (tuple, list) else value

    return node(value), arrays


def unflatten(tree: Any, arrays: Any) -> Any:
    if not isinstance(tree, list):
        return tree
    name, content = tree
    if name in ("array", "scalar"):
        return arrays[content] if name == "array" else arrays[content][()]
    if isinstance(content, list):
        return _SEQUENCES.get(name, dict)(unflatten(part, arrays) for part in content)
    return _class(name)(**{field: unflatten(part, arrays) for field, part in content.items()})


def as_stored(value: Any) -> Any:
    """A result must not depend on whether a value was sent, stored or kept."""
    return unflatten(*flatten(value))


def write_tree(path: Path, value: Any, facts: Any = None, durable: bool = True) -> None:
    tree, arrays = flatten(value)
    texts = {"head": {"format_version": FORMAT_VERSION, "facts": facts}, "tree": tree}
    for name, text in texts.items():
        arrays[name] = np.frombuffer(json.dumps(text).encode(), np.uint8)
    with whole_file(path, durable) as file:
        np.savez(file, allow_pickle=False, **arrays)


def read_facts(path: Path) -> Any:
    with _opened(path) as (facts, _):
        return facts


def read_tree(path: Path) -> Any:
    with _opened(path) as (_, entries):
        return unflatten(json.loads(entries["tree"].tobytes()), entries)


@contextmanager
def _opened(path: Path) -> Iterator[tuple[Any, Any]]:
    faults = FileNotFoundError, zipfile.BadZipFile, EOFError, KeyError, TypeError, ValueError
    with reading(path):
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as entries:
                head = json.loads(entries["head"].tobytes())
                if head["format_version"] <= FORMAT_VERSION:
                    yield head["facts"], entries
        except faults as error:
            raise Unreadable(f"{path}: {error}") from None
    check_version(head, path)


def _class(name: str) -> Any:
    module, _, name = name.partition(":")
    kind = vars(sys.modules[module])[name] if module.startswith(_MODULES) else None
    is_plain = is_dataclass(kind) or hasattr(kind, "_fields") or isinstance(kind, type(Enum))
    if not is_plain:
        raise TypeError(f"{module}.{name} cannot be stored")
    return kind
