"""What a spectrum is made from, by which to tell it from another or a smaller one."""

import hashlib
import json
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations_with_replacement
from pathlib import Path
from typing import Any

from hydra_mpi import version
from hydra_mpi.config import Config
from hydra_mpi.config.invalidation import invalidates_sums
from hydra_mpi.config.recorded import DEFAULT, is_original, recorded
from hydra_mpi.data.index.identity import InputFile, input_paths
from hydra_mpi.data.index.rows import digest
from hydra_mpi.outputs import Contents, check_no_loss
from hydra_mpi.results.spectrum.observed import Member
from hydra_mpi.workflow.coupling import fit_digest
from hydra_mpi.workflow.resume import stamped
from hydra_mpi.workflow.spectrum.request import Request

#: The files of these sections are data, of which there may come to be more.
DATA = "data.", "noise."


@dataclass(frozen=True)
class Origin:
    """It is stored as JSON, in spectrum.h5 and beside the sums."""

    #: By config key. A file stands for its content, so that it may move.
    settings: dict[str, Any]
    #: The path and size of each file of data, by its digest.
    files: dict[str, tuple[str, int]]
    #: The number of times of each.
    members: dict[str, int]
    #: In the order in which they were first given.
    nights: list[int]
    #: A digest of all that decided the result, once there is one.
    result: str = ""

    def of(self, names: Collection[str]) -> "Origin":
        members = {name: times for name, times in self.members.items() if name in names}
        return replace(self, members=members)


def digest_of(*values: Any) -> str:
    return hashlib.sha256(json.dumps(values, default=str).encode()).hexdigest()[:32]


@cache
def code_digest() -> str:
    """Return a digest of the package's source, since a clone's code changes within one version."""
    paths = sorted(Path(version.__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()[:32]


def named_inputs(request: Request) -> list[tuple[str, Path]]:
    members = [one for group in request.members for one in group]
    paths = [file.path for file in request.catalog(members[0]).files]
    return input_paths(request.config, paths, list(dict.fromkeys(one.key for one in members)))


def find_origin(request: Request, identity: list[InputFile]) -> tuple[Origin, dict[str, str]]:
    """Return the origin, and for each member a digest that changes if its files may have."""
    members = [one for group in request.members for one in group]
    first, inputs = request.catalog(members[0]), stamped(identity)
    settings = settings_of(request.config, inputs)
    settings["the channels"] = [*first.freq_Hz[[0, -1]].round().tolist(), len(first.freq_Hz)]
    settings["the units"] = [first.instrument.vis_units, first.pol_convention]
    data = [one for one in inputs if one["key"].startswith(DATA)]
    origin = Origin(
        settings=json.loads(json.dumps(settings)),
        files={one["digest"]: (one["path"], one["bytes"]) for one in data},
        members={one.name: len(request.layout(one).time_s) for one in members},
        nights=list(request.nights.catalogs),
    )
    return origin, _digests_of_files(request, members, data)


def narrowed(origin: Origin, request: Request, used: Collection[str]) -> Origin:
    """Keep only these members, and drop the files that hold only others."""
    paths: tuple[set[str], set[str]] = set(), set()
    for group in request.members:
        for one in group:
            pieces = request.catalog(one).pieces(*one.key[:2])
            paths[one.name in used].update(str(piece.source.file.path) for piece in pieces)
    unused = paths[False] - paths[True]
    files = {name: file for name, file in origin.files.items() if file[0] not in unused}
    return replace(origin.of(used), files=files)


def check_origin(path: Path, old: Origin | None, new: Origin, overwrite: bool) -> None:
    """Refuse other data, fewer data or another model. More data, bins and priors are free."""

    def contents(origin: Origin, known: Origin) -> Contents:
        amounts = {f"times of member {name}": times for name, times in origin.members.items()}
        for name in origin.files.keys() & known.files.keys():
            amounts[f"bytes that {known.files[name][0]} held"] = origin.files[name][1]
        # Only one of the two may record a key. What is no key, such as "the units", has no default.
        keys = (name for each in (known, new) for name in each.settings if " " not in name)
        defaults = {name: DEFAULT for name in keys if invalidates_sums(name)}
        return Contents(defaults | origin.settings, amounts)

    if old is not None:
        check_no_loss(path, contents(old, old), contents(new, old), overwrite)


def settings_of(config: Config, inputs: list[InputFile]) -> dict[str, Any]:
    """Return the settings on which the sums depend, by dotted key."""
    return dict(_settings(recorded(config), inputs))


def _settings(
    values: dict[str, Any], inputs: list[InputFile], section: str = ""
) -> Iterator[tuple[str, Any]]:
    for key, value in values.items():
        if not invalidates_sums(name := section + key):
            continue
        if isinstance(value, dict):
            if not is_original(name):
                yield name, True  # It may be given with nothing in it but defaults.
            yield from _settings(value, inputs, f"{name}.")
        elif contents := [one["digest"] for one in inputs if one["key"] == name]:
            yield name, True if name.startswith(DATA) else digest_of(contents)
        else:
            yield name, digest_of(value) if isinstance(value, list | Path) else value


def coupling_digest(config: Config, inputs: list[InputFile]) -> str:
    """The coupling is fitted to every file, so every member depends on all of them."""
    data = (one for one in inputs if one["key"].startswith(DATA))
    states = sorted((one["digest"], one["modified_ns"]) for one in data)
    return fit_digest(config, [code_digest(), states])


def _digests_of_files(
    request: Request, members: list[Member], data: list[InputFile]
) -> dict[str, str]:
    """A long file's own digest is only a sample, so the time at which it was written counts too."""
    states = {one["path"]: (one["digest"], one["modified_ns"]) for one in data}
    extras = digest_of([states[one["path"]] for one in data if one["key"] != "data.files"])
    if request.config.systematics.coupling:
        extras = coupling_digest(request.config, data)
    known: dict[int, str] = {}

    def of_pair(member: Member, *pair: int) -> str:
        pieces = request.catalog(member).pieces(*pair)
        if id(pieces) not in known:
            rows = [(states[str(each.source.file.path)], digest(each.track)) for each in pieces]
            known[id(pieces)] = digest_of(rows)
        return known[id(pieces)]

    def of(member: Member) -> str:
        pairs = combinations_with_replacement(member.key[:2], 2)
        return digest_of(extras, [of_pair(member, *pair) for pair in pairs])

    return {member.name: of(member) for member in members}
