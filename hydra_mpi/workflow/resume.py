"""Whether a command may go on with a stored run: what may change, and refusing the rest by name."""

import json
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from hydra_mpi.config import Config
from hydra_mpi.config.invalidation import invalidates_draws
from hydra_mpi.config.recorded import recorded
from hydra_mpi.config.values import validate
from hydra_mpi.data import Baseline, Key
from hydra_mpi.data.formats.npy import expand
from hydra_mpi.data.index.identity import InputFile
from hydra_mpi.errors import InputError, list_some
from hydra_mpi.fitting.rebuild import rebuild_model
from hydra_mpi.model.model import Model, Record
from hydra_mpi.model.saving import differences, load_model
from hydra_mpi.outputs import Contents
from hydra_mpi.store.directory import Manifest
from hydra_mpi.store.reader import Checkpoint, Index
from hydra_mpi.workflow.gathered import Held

#: The arrays of a record that come from the input files.
DATA = {
    "freq_Hz": "channels",
    "time_s": "times",
    "weights": "flags or noise",
    "vis": "visibilities",
}


def stored_config(manifest: Manifest) -> Config:
    try:
        return validate(manifest.config)
    except InputError as error:
        raise InputError(f"{manifest.source} is damaged: {error}") from None


def stamped(identity: list[InputFile]) -> list[InputFile]:
    """Add to each input the time at which it was last written."""

    def written(path: Path) -> int:
        parts = [path, *path.iterdir()] if path.is_dir() else [path]
        return max(part.stat().st_mtime_ns for part in parts)

    return [one | {"modified_ns": written(Path(one["path"]))} for one in identity]


def check_resume(run: Path, old: Manifest, new: Manifest, held: Held) -> None:
    """Refuse whatever would make the stored draws those of another posterior."""
    before, after = stored_config(old), stored_config(new)
    changes = [*_changed_keys(before, after), *_dropped_work(after, new, held)]
    changes = changes or list(_changed_files(old, new, held))
    if changes:
        raise _refusal(run, list_some(changes, 5))


def check_beside(run: Path, old: Manifest, new: Manifest, job: str) -> None:
    """Parts that run at once must agree on everything but their part."""
    changes = list(_changed_keys(stored_config(old), stored_config(new)))
    if old.extent != new.extent:
        changes.append("the baselines, chains, draws or targets differ")
    if sorted(map(_content, old.inputs)) != sorted(map(_content, new.inputs)):
        changes.append("the input files differ")
    if changes:
        raise InputError(
            f"{run} is in use by a part with other settings ({job}): {'; '.join(changes)}. Give "
            "every part the same config, or wait for that job to end."
        )


def held_in(index: Index) -> Held:
    return {
        key: (1 + max(chains), max(entry.draws for each in chains.values() for entry in each))
        for key, chains in index.items()
    }


def contents(config: Config, inputs: Iterable[InputFile], held: Held) -> Contents:
    """Describe a posterior, or what is made from one. Input files and draws may only be added."""
    settings = {
        f"{section}.{name}": value
        for section, values in recorded(config).items()
        if isinstance(values, dict)
        for name, value in values.items()
        if invalidates_draws(f"{section}.{name}", config, config)
    }
    draws = {f"draws of {Key(*key)}": chains * each for key, (chains, each) in held.items()}
    return Contents.of(
        settings, (one["digest"] for one in inputs if one["key"] == "data.files"), draws
    )


def inputs_touched(old: Manifest, new: Manifest) -> bool:
    """Whether the data must be read to be sure of them: a long file's digest is only a sample."""

    def marks(manifest: Manifest) -> set[tuple[str, int]]:
        return {(one["path"], one["modified_ns"]) for one in manifest.inputs}

    return marks(old) != marks(new)


def check_data(run: Path, stored: Record, present: Baseline, names: Iterable[str] = DATA) -> None:
    """Compare what a chain conditioned on with what the files give now, but for rounding."""
    for name in names:
        # Measured noise comes from a fit under a bright sky, which magnifies rounding.
        tolerance = 1e-6 if name == "weights" else 1e-9
        if any(differences(stored.arrays[name], getattr(present, name), name, tolerance)):
            raise changed_data(run, present.key, f"other {DATA[name]}")


def stored_model(run: Path, stored: Checkpoint, present: Baseline, config: Config) -> Model:
    """Return the model under which a baseline's stored draws were made."""
    # The weights are part of the model: they stay as stored, whatever a new measurement gives.
    check_data(run, stored.record, present, ("freq_Hz", "time_s", "vis"))
    if stored.model is not None:
        return load_model(stored.model)
    model, changes = rebuild_model(present, config, stored.record)
    if changes:
        raise InputError(
            f"{run} has format version 1, which stored no model, and the one built again for "
            f"baseline {present.key} differs: {'; '.join(changes)}. Its draws are intact. Go on "
            "with the hydra-mpi that began the run, or give a new directory (-o)."
        )
    return model


def changed_data(run: Path, key: Key, what: str) -> InputError:
    return _refusal(run, f"the input files (data.files) now give baseline {key} {what}")


def _refusal(run: Path, changes: str) -> InputError:
    return InputError(
        f"{run} holds a run that this command would alter: {changes}. Undo that to go on with "
        "the run, or give a new directory (-o)."
    )


def _changed_keys(before: Config, after: Config) -> Iterator[str]:
    def compare(name: str, old: Any, new: Any) -> Iterator[str]:
        if not invalidates_draws(name, before, after):
            return
        if isinstance(old, Path) and isinstance(new, Path):
            return  # A file is known by its content, so that it may move.
        if isinstance(old, dict) and isinstance(new, dict):
            for part in old | new:
                yield from compare(f"{name}.{part}".lstrip("."), old.get(part), new.get(part))
        elif old != new:
            yield f"{name} was {_shown(old)} and is now {_shown(new)}"

    return compare("", before.model_dump(), after.model_dump())


def _shown(value: Any) -> str:
    text = "unset" if value is None else json.dumps(value, default=str)
    return text if len(text) <= 70 else text[:67] + "..."


def _dropped_work(after: Config, new: Manifest, held: Held) -> Iterator[str]:
    if dropped := sorted(held.keys() - set(new.baselines)):
        others = f" and {len(dropped) - 1:,} more" if len(dropped) > 1 else ""
        yield (
            f"data.files, data.baselines, data.length_m, data.exclude_antennas and data.pol no "
            f"longer select {Key(*dropped[0])}{others}, for which it holds draws"
        )
    chains = max((chains for chains, _ in held.values()), default=0)
    if after.sampler.chains < chains:
        yield f"sampler.chains is {after.sampler.chains}, but it holds {chains} chains"
    draws = max((draws for _, draws in held.values()), default=0)
    if after.sampler.draws < draws:
        yield f"sampler.draws is {after.sampler.draws}, but it holds a chain of {draws} draws"


def _content(one: InputFile) -> tuple[str, int, str]:
    return one["key"], one["bytes"], one["digest"]


def _changed_files(old: Manifest, new: Manifest, held: Held) -> Iterator[str]:
    before, after = stored_config(old), stored_config(new)
    contents = [{(one["key"], one["path"]): _content(one) for one in m.inputs} for m in (old, new)]
    present = set(contents[1].values())
    for name in dict.fromkeys(name for name, _ in contents[0]):
        if not invalidates_draws(name, before, after) and name != "data.files":
            continue
        was, now = _setting(before, name), _setting(after, name)
        if isinstance(was, Path) and isinstance(now, Path):
            # A path may give each baseline a file of its own. Only those with draws matter.
            pairs = {(str(expand(was, Key(*key))), str(expand(now, Key(*key)))) for key in held}
            for first, second in sorted(pairs):
                if contents[0].get((name, first)) != contents[1].get((name, second)):
                    fate = "has changed" if first == second else f"differs from {first}"
                    yield f"{second} ({name}) {fate}"
            continue
        for (owner, path), content in contents[0].items():
            if owner == name and content not in present:
                is_given = (name, path) in contents[1]
                fate = "has changed" if is_given else "is no longer given, nor a copy of it"
                yield f"{path} ({name}) {fate}"


def _setting(config: Config, name: str) -> Any:
    value: Any = config
    for part in name.split("."):
        value = getattr(value, part, None)
    return value
