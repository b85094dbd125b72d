"""The stages of a spectrum over the ranks. Every rank runs them, and rank 0 has the `Admission`."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any

from hydra_mpi import parallel
from hydra_mpi.array.response.array import Response
from hydra_mpi.array.solve.losses import losses_of
from hydra_mpi.array.solve.passes import Pass
from hydra_mpi.array.solve.spectrum import solve
from hydra_mpi.config import Config
from hydra_mpi.data.index.identity import InputFile
from hydra_mpi.parallel import Halt, Interrupted, Report, World
from hydra_mpi.parallel.farm import FEW_RANKS
from hydra_mpi.workflow.coupling import FOLDER, keep_only, uncouple_on
from hydra_mpi.workflow.progress import Meter, Pace
from hydra_mpi.workflow.resume import stamped
from hydra_mpi.workflow.spectrum.admission import Admission, find_workspace
from hydra_mpi.workflow.spectrum.origin import coupling_digest
from hydra_mpi.workflow.spectrum.progress import REDUCING, SOLVING
from hydra_mpi.workflow.spectrum.reduction import Reducer, Task
from hydra_mpi.workflow.spectrum.request import Request, uncoupled
from hydra_mpi.workflow.spectrum.resources import USUAL_PASSES, room_bytes
from hydra_mpi.workflow.spectrum.solving import Holder, Passes, StoredGroup, share_groups
from hydra_mpi.workflow.words import say


def run_stages(
    world: World, halt: Halt, request: Request, admission: Any, inputs: list[InputFile]
) -> bool:
    """Return, on rank 0, whether spectrum.h5 is now that of this request.

    The other ranks have no `admission`, and no identities of the `inputs`.
    """
    if request.whole is not None:
        admission = uncouple_on(world, halt, _uncouple, admission, inputs) or admission
        request = world.share(lambda: admission.request)
    _reduce(world, halt, request, admission, is_probe=True)
    response = None
    with suppress(Interrupted):
        if admission is not None and not halt:
            response = halt.interruptibly(admission.compare)
    _reduce(world, halt, request, admission, is_probe=False)
    if admission is None:
        _serve(world, halt, request.config)
        return False
    return _solve(world, halt, admission, response)


def _uncouple(world: World, halt: Halt, admission: Admission, inputs: list[InputFile]) -> Admission:
    request = admission.request
    say("Fitting the coupling between antennas.")
    admission.post(REDUCING)
    folder = admission.workspace.work / FOLDER / coupling_digest(request.config, stamped(inputs))
    keep_only(folder)
    return replace(admission, request=uncoupled(request, folder, world, halt))


def _reduce(
    world: World, halt: Halt, request: Request, admission: Admission | None, is_probe: bool
) -> None:
    """The first stage. It goes round again if some members prove to repeat others."""
    work, root_works = Reducer(request, halt).work, world.size <= FEW_RANKS
    ledger = None if admission is None else admission.probes if is_probe else admission.ledger
    while True:
        tasks = ledger.remaining() if ledger is not None and not halt else []
        if not world.broadcast(bool(tasks)):
            return
        queue = parallel.Queue([task] for task in tasks)
        reports = parallel.farm(
            world, queue, work, halt, prefetch=root_works, root_works=root_works
        )
        if admission is None:
            next(reports, None)
        else:
            (_follow_probes if is_probe else _follow)(admission, tasks, reports)


def _follow_probes(
    admission: Admission, tasks: list[Task], reports: Iterable[Report | None]
) -> None:
    ledger, reporter = admission.probes, admission.reporter
    done, total = len(ledger.outcomes), reporter.progress.members
    admission.post(REDUCING)
    with Meter("Gains") as meter:
        for report in reports:
            if report is not None and report.final:
                ledger.record(report.task, report.value)
            elif report is not None:
                done = min(done + 1, total)
            reporter.show(meter, done / total)


def _follow(admission: Admission, tasks: list[Task], reports: Iterable[Report | None]) -> None:
    ledger, reporter, groups = admission.ledger, admission.reporter, admission.request.groups
    progress, pace, spent = reporter.progress, Pace(), 0
    total = sum((len(t.files) - ledger.done(t)) * groups[t.batch.group].sums_bytes for t in tasks)
    admission.post(REDUCING)
    with Meter("Members") as meter:
        for report in reports:
            if report is not None and report.final:
                ledger.record(report.task, report.value)
            elif report is not None:
                if report.value.reason:
                    progress.left_out[report.value.name] = report.value.reason
                progress.members_done = min(progress.members_done + 1, progress.members)
                spent += groups[report.task.batch.group].sums_bytes
                pace.note(spent)
                progress.seconds_left = pace.seconds_left(total - spent)
            reporter.show(meter, progress.members_done / progress.members)


def _passes(world: World, halt: Halt, config: Config, stored: list[StoredGroup]) -> Passes:
    shares = share_groups([each.group for each in stored], world.size)
    own = {place: stored[place] for place in shares[world.rank]}
    room = room_bytes(config, [each.group for each in own.values()])
    return Passes(world, Holder(own, room, find_workspace(config).scratch, halt), shares)


def _serve(world: World, halt: Halt, config: Config) -> None:
    """The second stage on the other ranks, if rank 0 begins it."""
    if stored := world.broadcast(list[StoredGroup]()):
        _passes(world, halt, config, stored).serve()


def _solve(world: World, halt: Halt, admission: Admission, response: Response | None) -> bool:
    """The second stage on rank 0. Return whether spectrum.h5 is now that of this command."""
    origin = None if halt or response is None else admission.conclude()
    if origin is None or (admission.earlier and admission.earlier.result == origin.result):
        world.broadcast([])
        return origin is not None
    request, ledger, reporter = admission.request, admission.ledger, admission.reporter
    stored, sums = world.broadcast(ledger.stored_groups()), ledger.digest()
    passes, result = _passes(world, halt, request.config, stored), None
    assert response is not None
    groups, places = [each.group for each in stored], list(ledger.with_sums())
    admission.post(SOLVING)
    with Meter("Groups") as meter, suppress(Interrupted):

        def show() -> None:
            reporter.show(meter, min(reporter.progress.passes / USUAL_PASSES, 0.95))

        def evaluate(task: Pass) -> list[Any]:
            answers = halt.shielded(passes.evaluate, task, sums, show)
            reporter.progress.passes += 1
            return answers

        result = halt.interruptibly(
            solve,
            groups,
            request.bins(places),
            request.config,
            evaluate,
            losses_of(response, places, request.config),
        )
    passes.end()
    if result is not None:
        admission.write(result, response, origin)
    return result is not None
