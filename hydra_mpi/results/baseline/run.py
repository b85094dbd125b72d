"""Reading posterior.h5."""

import json
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import h5py
import numpy as np
from numpy.typing import NDArray

from hydra_mpi.data.baseline import Key
from hydra_mpi.data.polarisation import NAMES
from hydra_mpi.errors import InputError
from hydra_mpi.notices import Notice, from_json, from_version_1
from hydra_mpi.results.baseline.file import FILE_NAME, FORMAT, RunFacts, group_name
from hydra_mpi.results.baseline.posterior import RECORD, Posterior
from hydra_mpi.results.baseline.table import NUMBERS, SENTENCES, TABLE, TEXTS
from hydra_mpi.store.files import check_version
from hydra_mpi.store.hdf5 import open_hdf5

if TYPE_CHECKING:
    from hydra_mpi.config import Config


def open_run(dir: str | os.PathLike[str]) -> "Run":
    """Open a run's directory, or its posterior.h5, as a mapping from `(ant1, ant2, pol)`.

    It is read-only and lazy: each array of a baseline is read when it is first used.

    Args:
        dir: The directory that was given to `hydra-mpi run`, or the posterior.h5 in it.
    """
    path = Path(dir).expanduser()
    if path.is_dir():
        if not (path / FILE_NAME).exists():
            raise InputError(
                f"{path} holds no {FILE_NAME}. If it is the directory of a run that has not "
                f"finished, `hydra-mpi gather {path}` gathers the draws made so far."
            )
        path /= FILE_NAME
    elif not path.exists():
        raise InputError(f"{path} does not exist. Give the output directory of a run.")

    with _reading(path):
        file = open_hdf5(path)
        try:
            _check_format(file, path)
            return Run(file, path)
        except BaseException:
            file.close()
            raise


class Run(Mapping[Key, Posterior]):
    """The posteriors of a run, in the order of their keys.

    The file stays open while the run or one of its posteriors is in use, so they go on showing
    what was opened even if the run is gathered again.
    """

    def __init__(self, file: h5py.File, path: Path) -> None:
        self._file = file
        #: The path of posterior.h5.
        self.path = path
        rows = file["table"].fields(["ant1", "ant2", "pol"])[:]
        pols = [pol.decode() for pol in rows["pol"]]
        keys = list(map(Key, rows["ant1"].tolist(), rows["ant2"].tolist(), pols))
        #: Where each baseline lies in the file's table, which is in the order of gathering.
        self._rows = {keys[row]: row for row in sorted(range(len(keys)), key=keys.__getitem__)}

    def __iter__(self) -> Iterator[Key]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    def __contains__(self, key: object) -> bool:
        return self._stored(key) in self._rows

    def __getitem__(self, key: tuple[int, int, str]) -> Posterior:
        if (key := self._stored(key)) not in self._rows:
            raise KeyError(self._why_not(key))
        with _reading(self.path):
            group = self._file["baselines"][group_name(key)]
            facts = json.loads(group.attrs["facts"])
            findings = _findings(
                facts.pop("warnings"), facts.pop("notices"), facts.pop("findings", None)
            )
            return Posterior(_LazyArrays(group, self.path), facts, findings)

    def __repr__(self) -> str:
        return f"<Run at {self.path.parent}: {len(self)} sampled, {len(self.skipped)} skipped>"

    @cached_property
    def skipped(self) -> Mapping[Key, str]:
        """The baselines with nothing to sample, and the reason for each."""
        return MappingProxyType({key: text for key, _, text in self._problems("skipped")})

    @cached_property
    def failed(self) -> Mapping[Key, dict[int, str]]:
        """For each baseline with failed chains, the cause by the number of the chain."""
        causes: dict[Key, dict[int, str]] = {}
        for key, chain, text in self._problems("failed"):
            causes.setdefault(key, {})[chain] = text
        return MappingProxyType(causes)

    @cached_property
    def missing(self) -> Mapping[Key, str]:
        """What each baseline still lacked, if the run was gathered before it finished."""
        texts: dict[Key, str] = {}
        for key, _, text in self._problems("missing"):
            texts[key] = f"{texts[key]}; {text}" if key in texts else text
        return MappingProxyType(texts)

    @cached_property
    def config(self) -> "Config":
        """The settings of the run, with every default filled in."""
        from hydra_mpi.config import Config

        with _reading(self.path):
            return Config.model_validate_json(self._file["config"][()])

    @cached_property
    def facts(self) -> RunFacts:
        """`code_version`, `seed`, `inputs` (the identity of the files) and `notices`."""
        with _reading(self.path):
            return json.loads(self._file["facts"][()])

    @cached_property
    def table(self) -> NDArray[np.void]:
        """A structured array with a row for each baseline, in order. No baseline is opened."""
        with _reading(self.path):
            stored = self._file["table"][:][list(self._rows.values())]
        table = np.empty(len(stored), TABLE)
        for name in NUMBERS.names or ():
            table[name] = stored[name] if name in stored.dtype.names else np.nan
        for name in TEXTS + SENTENCES:
            # Most baselines say the same, so each text is decoded once.
            texts = {
                text: text.decode() if name in TEXTS else tuple(json.loads(text))
                for text in set(stored[name])
            }
            table[name] = np.fromiter(map(texts.get, stored[name]), object, len(stored))
        for at, one in enumerate(stored):
            typed = json.loads(one["findings"]) if "findings" in stored.dtype.names else None
            table["findings"][at] = _findings(table["warnings"][at], table["notices"][at], typed)
        table.flags.writeable = False
        return table

    def spectra(self) -> Iterator[NDArray[np.void]]:
        """Yield for each baseline, in order, a structured array with a row for each delay.

        It holds `delay_ns`, `median`, `upper_limit`, `foreground_dominated` and `prior_limited`.
        From format version 2 it holds `noise_bandpower` and `detected` too. No baseline is opened.
        """
        with _reading(self.path):
            edges = np.append(0, np.cumsum(self._file["table"]["delays"])).tolist()
            # Slicing would build the row type anew each time, at many times the cost of the read.
            stored = self._file["spectra"].id
            kind, dtype, place = stored.get_type(), stored.dtype, stored.get_space()
            for row in self._rows.values():
                spectrum = np.empty(edges[row + 1] - edges[row], dtype)
                place.select_hyperslab((edges[row],), spectrum.shape)
                stored.read(h5py.h5s.create_simple(spectrum.shape), place, spectrum, mtype=kind)
                yield spectrum

    def _problems(self, kind: str) -> list[tuple[Key, int, str]]:
        with _reading(self.path):
            rows = self._file["problems"][:][["ant1", "ant2", "pol", "kind", "chain", "text"]]
        found = [
            (Key(ant1, ant2, pol.decode()), chain, text.decode())
            for ant1, ant2, pol, its_kind, chain, text in rows.tolist()
            if its_kind.decode() == kind
        ]
        return sorted(found, key=lambda problem: problem[:2])

    def _stored(self, key: Any) -> Any:
        """Return the stored key that `xx` and the like stand for, such as that with `ee`."""
        if key in self._rows or not (isinstance(key, tuple) and len(key) == 3):
            return key
        for compass in ("ee", "nn", "en", "ne"):
            if (other := (*key[:2], compass)) in self._rows and (
                NAMES.get(self[other].facts.get("pol_number", 0)) == key[2]
            ):
                return Key(*other)
        return key

    def _why_not(self, key: Any) -> str:
        if key in self.skipped:
            return f"{key} was skipped: {self.skipped[key]}"
        if key in self.failed:
            return f"{key} failed: {next(iter(self.failed[key].values()))}"
        if key in self.missing:
            return f"{key} is not finished: {self.missing[key]}"
        pair = set(key[:2]) if isinstance(key, tuple) else None
        near = [known for known in self if set(known[:2]) == pair] or list(self)
        held = ", ".join(repr(tuple(known)) for known in near[:4]) or "none"
        more = ", ..." if len(near) > 4 else ""
        text = f"{key!r} is not in this run. Its keys are (ant1, ant2, pol), such as {held}{more}."
        pols = {known.pol for known in near}
        if not pair or len(key) != 3 or key[2] in pols or not near:
            return text
        if {key[2], *pols} & {"xx", "yy"} and {key[2], *pols} & {"ee", "nn"}:
            return f"{text} Where the x feed points east, as at HERA, xx is ee and yy is nn."
        return f"{text} data.pol chooses the polarisations of a run."


class _LazyArrays(Mapping[str, NDArray[Any]]):
    """The arrays of a baseline's group, each read once."""

    def __init__(self, group: h5py.Group, path: Path) -> None:
        self._group = group
        self._path = path
        self._read: dict[str, NDArray[Any]] = {}

    def __iter__(self) -> Iterator[str]:
        with _reading(self._path):
            names = [name for name in self._group if name + "/" != RECORD]
            return iter(names + [RECORD + name for name in self._group[RECORD]])

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __contains__(self, name: object) -> bool:
        with _reading(self._path):
            return name in self._group

    def __getitem__(self, name: str) -> NDArray[Any]:
        if name not in self._read:
            with _reading(self._path):
                self._read[name] = self._group[name][...]
            self._read[name].flags.writeable = False
        return self._read[name]


def _findings(warnings: Iterable[str], notes: Iterable[str], typed: Any) -> tuple[Notice, ...]:
    if typed is not None:
        return from_json(typed)
    said = [(text, True) for text in warnings] + [(text, False) for text in notes]
    return tuple(from_version_1(*one) for one in said)


def _check_format(file: h5py.File, path: Path) -> None:
    if str(file.attrs.get("format")) != FORMAT:
        raise InputError(f"{path} is not a hydra-mpi posterior. Give the directory of a run.")
    check_version({"format_version": int(file.attrs["format_version"])}, path)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Turn what HDF5 says of a damaged file into one message."""
    try:
        yield
    except InputError:
        raise
    except PermissionError:
        raise InputError(f"{path} cannot be read: permission denied.") from None
    except (OSError, KeyError, RuntimeError, ValueError) as error:
        raise InputError(
            f"{path} cannot be read as a posterior: {error}. If it is damaged, "
            f"`hydra-mpi gather {path.parent}` writes it again from the run's draws."
        ) from error
