"""Writing posterior.h5. docs/store.md describes the format."""

import json
import os
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from types import TracebackType
from typing import TYPE_CHECKING, Any, Self, TypedDict

import h5py
import numpy as np
from numpy.typing import NDArray

from hydra_mpi.data.index.identity import InputFile
from hydra_mpi.outputs import replacing
from hydra_mpi.results.baseline.posterior import RECORD, Posterior
from hydra_mpi.results.baseline.table import (
    NUMBERS,
    OBJECTS,
    SPECTRUM,
    measure_row,
    measure_spectrum,
)
from hydra_mpi.store.files import FORMAT_VERSION, GO_ON
from hydra_mpi.store.hdf5 import guarded

if TYPE_CHECKING:
    from hydra_mpi.config import Config

FILE_NAME = "posterior.h5"
FORMAT = "hydra-mpi posterior"

#: Arrays up to this size go in their headers, which HDF5 writes many at a time.
_COMPACT_BYTES = 4096
#: How many baselines' rows wait in memory before a table is extended.
_BUFFERED = 256
_TEXT = h5py.string_dtype()
_TABLE = np.dtype(NUMBERS.descr + [(name, _TEXT) for name in OBJECTS])
_PROBLEM = np.dtype(
    [
        ("ant1", "<i8"),
        ("ant2", "<i8"),
        ("pol", _TEXT),
        ("kind", _TEXT),
        ("chain", "<i8"),
        ("text", _TEXT),
    ]
)


class RunFacts(TypedDict, total=False):
    code_version: str
    seed: int | None
    inputs: list[InputFile]
    notices: list[str]
    sampling_seconds: float
    #: When it was gathered, in Unix time, and the run's iterations then. Not in format version 1.
    gathered: float
    iterations: int


def group_name(key: tuple[int, int, str]) -> str:
    """Return the name of a baseline's group under `baselines`."""
    return "{}_{}_{}".format(*key)


class PosteriorWriter:
    """Writes baselines in any order, holding none. The file appears whole, or not at all."""

    def __init__(
        self,
        path: Path | str,
        run_facts: RunFacts,
        config: "Config",
        check: Callable[[], None] = lambda: None,
    ) -> None:
        """`check` runs last, and may refuse to let the file replace the one at `path`."""
        self._path, self._check = Path(path), check
        self._run_facts = run_facts
        self._config = config

    def __enter__(self) -> Self:
        self._session = self._writing()
        self._session.__enter__()
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        trace: TracebackType | None,
    ) -> None:
        self._session.__exit__(kind, error, trace)

    def add(self, posterior: Posterior, failed: Collection[str]) -> None:
        """`failed` has the kinds of check that it fails, of which the table marks two."""
        group = self._baselines.create_group(group_name(posterior.key))
        group.create_group(RECORD.rstrip("/"))
        said = {
            "warnings": posterior.warnings,
            "notices": posterior.notices,
            "findings": list(map(vars, posterior.findings)),
        }
        group.attrs["facts"] = _to_json({**posterior._facts, **said})
        for path, values in posterior._arrays.items():
            _write_array(group, path, values)

        row = measure_row(posterior) | {
            "unconverged": "unconverged" in failed,
            "poor_fit": "poor_fit" in failed,
            "pol": posterior.key.pol,
            "units_note": _storable(posterior.units_note),
            **{name: _to_json(value) for name, value in said.items()},
        }
        self._table.append(np.array([tuple(row[name] for name in _TABLE.names or ())], _TABLE))
        self._spectra.append(measure_spectrum(posterior))
        self._raw.check()

    def skip(self, key: tuple[int, int, str], reason: str) -> None:
        """Note a baseline that has nothing to sample."""
        self._problem(key, "skipped", -1, reason)

    def fail(self, key: tuple[int, int, str], chain: int, cause: str) -> None:
        """Note a chain that failed. The baseline's other chains may still be added."""
        self._problem(key, "failed", chain, cause)

    def missing(self, key: tuple[int, int, str], text: str) -> None:
        """Note what a baseline of an unfinished run still lacks."""
        self._problem(key, "missing", -1, text)

    def _problem(self, key: tuple[int, int, str], kind: str, chain: int, text: str) -> None:
        self._problems.append(np.array([(*key, kind, chain, _storable(text))], _PROBLEM))

    @contextmanager
    def _writing(self) -> Iterator[None]:
        with (
            replacing(self._path, self._check, GO_ON) as draft,
            guarded(draft) as self._raw,
            h5py.File(self._raw, "w", libver="v108") as file,
        ):
            file.attrs["format"] = FORMAT
            file.attrs["format_version"] = FORMAT_VERSION
            file["config"] = self._config.model_dump_json()
            file["facts"] = _to_json(self._run_facts)
            self._baselines = file.create_group("baselines")
            self._table = _Rows(file, "table", _TABLE, chunk=32)
            self._spectra = _Rows(file, "spectra", SPECTRUM, chunk=512)
            self._problems = _Rows(file, "problems", _PROBLEM, chunk=32)
            yield
            for rows in (self._table, self._spectra, self._problems):
                rows.flush()


class _Rows:
    """A table that grows, and is written in batches."""

    def __init__(self, file: h5py.File, name: str, dtype: np.dtype[Any], chunk: int) -> None:
        self._dataset = file.create_dataset(name, (0,), dtype, maxshape=(None,), chunks=(chunk,))
        self._waiting: list[NDArray[np.void]] = []

    def append(self, rows: NDArray[np.void]) -> None:
        self._waiting.append(rows)
        if len(self._waiting) >= _BUFFERED:
            self.flush()

    def flush(self) -> None:
        if self._waiting:
            rows = np.concatenate(self._waiting, dtype=self._dataset.dtype)
            start = len(self._dataset)
            self._dataset.resize((start + len(rows),))
            self._dataset[start:] = rows
            self._waiting.clear()


def _write_array(group: h5py.Group, path: str, values: NDArray[Any]) -> None:
    """Do `group[path] = values` in a fraction of the time: a baseline has some fifty arrays."""
    values = np.asarray(values, order="C")
    kind = _hdf5_type(values.dtype)
    space = h5py.h5s.create_simple(values.shape)
    properties = _properties(compact=0 < values.nbytes <= _COMPACT_BYTES)
    dataset = h5py.h5d.create(group.id, path.encode(), kind, space, dcpl=properties)
    if values.size:
        dataset.write(h5py.h5s.ALL, h5py.h5s.ALL, values, mtype=kind)


@cache
def _hdf5_type(dtype: np.dtype[Any]) -> Any:
    return h5py.h5t.py_create(dtype, logical=True)


@cache
def _properties(compact: bool) -> Any:
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_obj_track_times(False)
    if compact:
        properties.set_layout(h5py.h5d.COMPACT)
    return properties


def _storable(text: str) -> str:
    """HDF5 holds neither a NUL nor the surrogates that stand for a path's undecodable bytes."""
    return text.replace("\0", "\\0").encode(errors="backslashreplace").decode()


def _to_json(value: Any) -> str:
    def plain(item: Any) -> Any:
        return item.tolist() if isinstance(item, np.generic | np.ndarray) else os.fspath(item)

    return json.dumps(value, default=plain)
