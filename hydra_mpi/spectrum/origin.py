"""What a spectrum is made from, by which to tell it from another or a smaller one."""

import hashlib
import json
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from hydra_mpi.data.index.identity import identify
from hydra_mpi.data.index.rows import digest
from hydra_mpi.outputs import Contents, check_no_loss
from hydra_mpi.posterior.observed import Member
from hydra_mpi.run.resume import stamped
from hydra_mpi.spectrum.request import Request, files_of

#: Keys and sections that choose members or act after them. No member's sums depend on these.
FREE = """data.files data.baselines data.length_m data.exclude_antennas data.pol data.lst_hours
data.freq_MHz eor.prior eor.bounds eor.by_delay eor.bin_width_ns spectrum cosmology sampler
output""".split()  # noqa: SIM905


@dataclass(frozen=True)
class Origin:
    """It is stored as JSON, in spectrum.h5 and beside the sums."""

    #: By config key. A file stands for its content, so that it may move.
    settings: dict[str, Any]
    #: The path and size of each visibility file, by its digest.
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


def find_origin(request: Request) -> tuple[Origin, dict[str, str]]:
    """Return the origin, and for each member a digest that changes if its files may have."""
    members = [one for group in request.members for one in group]
    first = request.catalog(members[0])
    keys = list(dict.fromkeys(one.key for one in members))
    inputs = stamped(identify(request.config, [file.path for file in first.files], keys))
    by_path = {Path(one["path"]): one for one in inputs if one["key"] == "data.files"}

    settings = dict(_settings(request.config.model_dump(), inputs))
    band_Hz = first.freq_Hz[[0, -1]].round().tolist()
    settings["the channels"] = [*band_Hz, len(first.freq_Hz)]
    settings["the units"] = [first.instrument.vis_units, first.pol_convention]
    files = {one["digest"]: (one["path"], one["bytes"]) for one in by_path.values()}
    marks, times = {}, {}
    known: dict[int, str] = {}

    def mark(member: Member, *pair: int) -> str:
        pieces = request.catalog(member).pieces(*pair)
        if (place := id(pieces)) not in known:
            held = [(by_path[each.source.file.path], digest(each.track).hex()) for each in pieces]
            known[place] = digest_of([(one["digest"], one["modified_ns"], at) for one, at in held])
        return known[place]

    for one in members:
        ant1, ant2, _ = one.key
        pairs = (ant1, ant2), (ant1, ant1), (ant2, ant2)
        marks[one.name] = digest_of([mark(one, *pair) for pair in pairs])
        times[one.name] = len(request.layout(one).time_s)
    origin = Origin(json.loads(json.dumps(settings)), files, times, list(request.nights.catalogs))
    return origin, marks


def narrowed(origin: Origin, request: Request, used: Collection[str]) -> Origin:
    """Keep only these members, and their files."""
    members = (one for group in request.members for one in group if one.name in used)
    paths = {str(path) for one in members for path in files_of(request, one)}
    files = {name: file for name, file in origin.files.items() if file[0] in paths}
    return replace(origin.of(used), files=files)


def check_origin(path: Path, old: Origin | None, new: Origin, overwrite: bool) -> None:
    """Refuse other data, fewer data or another model. More data, bins and priors are free."""

    def contents(origin: Origin, known: Origin) -> Contents:
        amounts = {f"times of member {name}": times for name, times in origin.members.items()}
        for name in origin.files.keys() & known.files.keys():
            amounts[f"bytes that {known.files[name][0]} held"] = origin.files[name][1]
        return Contents(origin.settings, amounts)

    if old is not None:
        check_no_loss(path, contents(old, old), contents(new, old), overwrite)


def _settings(
    values: dict[str, Any], inputs: list[dict[str, Any]], section: str = ""
) -> Iterator[tuple[str, Any]]:
    for key, value in values.items():
        if (name := section + key) in FREE:
            continue
        if isinstance(value, dict):
            yield from _settings(value, inputs, f"{name}.")
        elif contents := [one["digest"] for one in inputs if one["key"] == name]:
            yield name, digest_of(contents)
        else:
            yield name, digest_of(value) if isinstance(value, list | Path) else value
