"""`run`: sample every chain that is not yet stored, then gather."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from hydra_mpi import parallel
from hydra_mpi.commands.run.admission import RunAdmission, admit, begin, keys_of, read_request
from hydra_mpi.commands.run.assess import assess_all, disk_notices, wide_band_notices
from hydra_mpi.commands.run.gathering import gather_on, nothing_usable
from hydra_mpi.commands.run.schedule import Schedule
from hydra_mpi.commands.run.supervisor import Supervisor
from hydra_mpi.commands.run.worker import Worker
from hydra_mpi.config import Config
from hydra_mpi.data import Catalog, Key
from hydra_mpi.errors import InputError, UnusableBaseline
from hydra_mpi.parallel import Halt, World
from hydra_mpi.results import open_run
from hydra_mpi.sampler import one_thread
from hydra_mpi.store.directory import create_directory
from hydra_mpi.store.launches import WHOLE, JobPart, hold_launch
from hydra_mpi.store.reader import Entry, read_checkpoint
from hydra_mpi.store.stores import Demand, Store, create_shared, open_shared
from hydra_mpi.version import __version__
from hydra_mpi.workflow import STOPPED, resume
from hydra_mpi.workflow.coupling import uncouple_on, uncoupled_run
from hydra_mpi.workflow.digests import identify_on
from hydra_mpi.workflow.stopping import stoppable
from hydra_mpi.workflow.words import say

#: All ranks together send rank 0 at most this many notes of progress in a second.
NOTES_PER_SECOND = 100


def run(sources: Sequence[str], output: Path | None = None, overrides: Sequence[str] = ()) -> int:
    """Do what `hydra-mpi run` does. Every rank calls it, and gets the exit status."""
    with stoppable() as (world, halt):
        return run_on(world, halt, sources, output, overrides)


def run_on(
    world: World,
    halt: Halt,
    sources: Sequence[str],
    output: Path | None,
    overrides: Sequence[str],
    part: JobPart = WHOLE,
    gather: bool = True,
) -> int:
    with one_thread(), ExitStack() as held:
        request = world.share(lambda: halt.interruptibly(read_request, sources, output, overrides))
        catalog, keys = request.catalog, keys_of(request.catalog.keys, part)
        assessments, unusable = assess_all(world, catalog, keys, request.config, halt)
        if _is_halted(world, halt):
            return STOPPED
        inputs = identify_on(world, halt, catalog.inputs if world.rank == 0 else [])

        admission: Any = None  # Rank 0 alone holds the directory.
        if world.rank == 0:
            if part == WHOLE and not assessments:
                raise nothing_usable(unusable)
            create_directory(request.run)
            facts = {"code_version": __version__, "ranks": world.size, "store": request.store}
            launch = held.enter_context(hold_launch(request.run, part, facts))
            admission = halt.interruptibly(admit, request, launch, inputs)
        config, folder = world.share(lambda: (admission.config, admission.launch.folder))
        if config.systematics.coupling:
            fitted = uncouple_on(world, halt, uncoupled_run, catalog, inputs, request.run)
            catalog = world.broadcast(fitted or catalog)
        _compare_data(world, halt, request.run, config, catalog, admission)
        if _is_halted(world, halt):
            return STOPPED

        supervisor: Any = None
        if world.rank == 0:
            begin(request, admission, unusable)
            schedule = Schedule(
                assessments, admission.index, admission.journal, config.sampler, len(unusable)
            )
            supervisor = held.enter_context(Supervisor(admission, schedule, halt))
            supervisor.announce(world.size, request.store)
            wide = wide_band_notices(assessments.values(), config, world.size)
            room = disk_notices(request.run, schedule.demand(assessments, world.size))
            for notice in (*request.notices, *wide, *room):
                say(f"Note: {notice}")
        demand = world.share(lambda: supervisor.schedule.demand(assessments, world.size))
        store = _open_store(world, request.store, folder, demand)
        worker = Worker(
            request.run, config, catalog, store, halt, max(0.5, world.size / NOTES_PER_SECOND)
        )
        _sample(world, halt, worker, store, supervisor, prefetch=not config.sampler.has_targets)
        del worker

        status = world.share(lambda: supervisor.conclude(gather))
        if status is None:
            status = gather_on(world, halt, request.run, complete=True, said=request.notices)
        if world.rank == 0:
            supervisor.end(status)
        return status


def _is_halted(world: World, halt: Halt) -> bool:
    if world.rank == 0 and halt:
        say(f"Stopped by {halt.reason} before sampling began. Run the same command to go on.")
        return world.broadcast(True)
    return world.broadcast(False)


def _compare_data(
    world: World,
    halt: Halt,
    run: Path,
    config: Config,
    catalog: Catalog,
    admission: RunAdmission | None,
) -> None:
    """Refuse input files that were written, moved or added, if a stored baseline would differ."""

    def compare(item: tuple[Key, list[Entry], bool]) -> None:
        key, entries, is_gathered = item
        stored = read_checkpoint(run, entries) or (open_run(run)[key] if is_gathered else None)
        if stored is not None:
            try:
                baseline = catalog.load(key)
            except UnusableBaseline as reason:
                raise resume.changed_data(run, key, f"nothing to sample ({reason})") from None
            resume.check_data(run, stored.record, baseline)

    items = []
    if admission is not None and admission.to_compare:
        say("Input files were moved, rewritten or added. Comparing them with the run's data.")
        for key, is_gathered in admission.to_compare.items():
            chains = admission.index.get(key, {}).values()
            items.append((key, [entry for entries in chains for entry in entries], is_gathered))
    for _ in parallel.distribute(world, items, compare, halt):
        pass


def _open_store(world: World, kind: str, folder: Path, demand: Demand) -> Store:
    if kind == "shards" or not demand.chains:
        return Store(folder, world.rank, demand)
    layout = world.share(lambda: create_shared(folder, demand))
    comm = world.comm if world.size > 1 else parallel.self_communicator()
    return Store(folder, world.rank, demand, open_shared(folder, demand, layout, comm))


def _sample(
    world: World,
    halt: Halt,
    worker: Worker,
    store: Store,
    supervisor: Supervisor | None,
    prefetch: bool,
) -> None:
    """Every rank leaves the farm together, even after bad input, so all can close the store."""
    queue = parallel.Queue() if supervisor is None else supervisor.schedule.queue
    reports = parallel.farm(world, queue, worker.work, halt, prefetch=prefetch)
    try:
        if supervisor is None:
            next(reports, None)
        else:
            supervisor.follow(reports)
        store.sync()
    except BaseException as error:
        # After any other error several ranks are out of step, and the job aborts.
        if isinstance(error, InputError) or world.size == 1:
            store.close()
        raise
    store.close()
