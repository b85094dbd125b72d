"""Rank 0's start of a launch: read the metadata, and take the run directory or refuse it."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from hydra_mpi.commands.run.schedule import criteria, stored_iterations, tally_of
from hydra_mpi.config import Config
from hydra_mpi.data import Catalog, Key, survey
from hydra_mpi.data.index.identity import InputFile
from hydra_mpi.errors import InputError
from hydra_mpi.fitting.systematics import unused_notices
from hydra_mpi.store.directory import (
    POSTERIOR,
    Manifest,
    check_directory,
    find_manifest,
    write_manifest,
)
from hydra_mpi.store.files import write_json
from hydra_mpi.store.journal import Journal, read_journal
from hydra_mpi.store.launches import JobPart, Launch, await_starts, launches_beside
from hydra_mpi.store.reader import Index, read_index
from hydra_mpi.store.stores import choose_store
from hydra_mpi.version import __version__
from hydra_mpi.workflow import resume
from hydra_mpi.workflow.gathered import read_gathered
from hydra_mpi.workflow.loading import load_config
from hydra_mpi.workflow.tally import total


@dataclass(frozen=True)
class RunRequest:
    """What the command asks for."""

    run: Path
    config: Config
    catalog: Catalog
    notices: list[str]
    store: str


@dataclass(frozen=True)
class RunAdmission:
    """How that stands to what the directory holds. Nothing of it is written yet."""

    launch: Launch
    config: Config
    manifest: Manifest
    stored: Manifest | None
    index: Index
    journal: Journal
    #: The baselines with stored draws whose data must be compared with the files, and whether
    #: posterior.h5 holds each.
    to_compare: dict[Key, bool]


def read_request(
    sources: Sequence[str], output: Path | None, overrides: Sequence[str]
) -> RunRequest:
    if len(sources) == 1 and Path(sources[0]).is_dir() and find_manifest(Path(sources[0])):
        raise InputError(
            f"{sources[0]} is a run, not its config or data. To go on with it, repeat the command "
            "that started it."
        )
    config, notices = load_config(sources, output, overrides)
    if config.output.dir is None:
        raise InputError("`output.dir` is missing: give a directory for the run with -o DIR.")
    check_directory(config.output.dir)
    store = choose_store(config.output.store, config.output.dir)
    catalog = survey(config)
    notices = [*notices, *catalog.notices, *unused_notices(config.systematics, catalog.keys)]
    return RunRequest(config.output.dir, config, catalog, notices, store)


def keys_of(keys: list[Key], part: JobPart) -> list[Key]:
    return keys[part.number - 1 :: part.of]


def admit(request: RunRequest, launch: Launch, identity: list[InputFile]) -> RunAdmission:
    run, keys = request.run, request.catalog.keys
    # The slow reading comes first, as the parts of an array take turns at the rest.
    inputs = resume.stamped(identity)
    beside = launches_beside(launch)
    index, journal = read_index(run), read_journal(run)
    beside = await_starts(beside)

    stored = find_manifest(run)
    config = request.config.seeded(stored.config["sampler"]["seed"] if stored else None)
    settings = json.loads(config.model_dump_json())
    manifest = Manifest(__version__, settings, inputs, request.notices, list(keys))
    to_compare, gathered = {}, read_gathered(run)
    if stored is not None:
        if beside:
            resume.check_beside(run, stored, manifest, beside[0].job)
        # A run with no draws has nothing to lose, so its corrected config is simply taken.
        if index or (run / POSTERIOR).exists():
            resume.check_resume(run, stored, manifest, resume.held_in(index))
        if gathered is not None:
            resume.check_resume(run, gathered.manifest, manifest, gathered.held)
        if resume.inputs_touched(stored, manifest):
            held = gathered.held if gathered else {}
            to_compare = {key: key in held for key in keys if key in index or key in held}
        manifest = replace(manifest, revision=stored.revision + (stored.extent != manifest.extent))
    return RunAdmission(launch, config, manifest, stored, index, journal, to_compare)


def begin(request: RunRequest, admission: RunAdmission, unusable: dict[Key, str]) -> None:
    """Write the manifest, and open this launch's baselines for another try."""
    launch, journal, settings = admission.launch, admission.journal, admission.config.sampler
    if admission.manifest != admission.stored:
        write_manifest(launch.folder, admission.manifest)
        write_manifest(request.run, admission.manifest)

    def is_open(key: Key) -> bool:
        stale = key in journal.converged and not journal.stopped_at(key, criteria(settings))
        lost = key in journal.converged and key not in admission.index
        return stale or lost or key in journal.skipped or key in journal.failed

    journal.folder = launch.folder
    keys = request.catalog.keys
    journal.reopen([key for key in keys_of(keys, launch.part) if is_open(key)])
    for key, reason in unusable.items():
        journal.skip(key, reason)

    tallies = [
        tally_of(key, stored_iterations(admission.index, key, settings.chains), journal, settings)
        for key in keys
    ]
    parts = [total(tallies[first :: launch.part.of]) for first in range(launch.part.of)]
    start = {"revision": admission.manifest.revision, "parts": [one._asdict() for one in parts]}
    write_json(launch.folder / "start.json", start)
