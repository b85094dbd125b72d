"""A launch from end to end. Every rank runs this, and rank 0 alone has an `Admission`."""

from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from hydra_mpi import parallel
from hydra_mpi.array import solve
from hydra_mpi.errors import InputError
from hydra_mpi.parallel import Halt, Interrupted, World
from hydra_mpi.parallel.farm import FEW_RANKS
from hydra_mpi.posterior.spectrum_file import open_spectrum
from hydra_mpi.posterior.spectrum_text import spectrum_lines
from hydra_mpi.run import CHAINS_FAILED, DONE, STOPPED
from hydra_mpi.run.loading import load_config
from hydra_mpi.run.progress import Meter, Pace
from hydra_mpi.run.words import counted, say
from hydra_mpi.sampler import one_thread
from hydra_mpi.spectrum.admission import Admission, admit, check_workspace
from hydra_mpi.spectrum.origin import Origin, digest_of, find_origin
from hydra_mpi.spectrum.progress import REDUCING, SOLVING
from hydra_mpi.spectrum.reduction import Reducer, Task
from hydra_mpi.spectrum.request import Request, read_request
from hydra_mpi.spectrum.resources import USUAL_PASSES, resource_notices, room_bytes
from hydra_mpi.spectrum.solving import Holder, Passes, Stored, share_groups
from hydra_mpi.spectrum.workspace import Workspace


def spectrum_on(
    world: World,
    halt: Halt,
    sources: Sequence[str],
    output: Path | None,
    overrides: Sequence[str],
    overwrite: bool = False,
) -> int:
    """Do what `hydra-mpi spectrum` does, and return the exit status."""
    with one_thread(), ExitStack() as held:
        admission: Any = None
        if world.rank == 0:
            found = halt.interruptibly(_survey, sources, output, overrides)
            admission = admit(*found, world.size, overwrite, held)
        try:
            request = world.share(lambda: _announce(admission, world.size))
            _reduce(world, halt, request, admission)
            origin = None if admission is None or halt else admission.conclude()
            is_solved = _solve(world, halt, request, admission, origin)
        except InputError as error:
            if admission is not None:
                admission.reporter.post("error", str(error))
            raise
        return world.share(lambda: _end(admission, halt, is_solved))


def _survey(
    sources: Sequence[str], output: Path | None, overrides: Sequence[str]
) -> tuple[Request, Origin, dict[str, str]]:
    if len(sources) == 1 and Workspace(Path(sources[0])).exists:
        raise InputError(
            f"{sources[0]} is a spectrum, not its config or data. To go on with it, repeat the "
            "command that started it."
        )
    config, notices = load_config(sources, output, overrides)
    check_workspace(config.output.dir)
    request = read_request(config, notices)
    return request, *find_origin(request)


def _announce(admission: Admission, ranks: int) -> Request:
    request, progress = admission.request, admission.reporter.progress
    nights = {one.night for group in request.members for one in group}
    say(
        f"One spectrum from {counted(progress.members, 'member')} in "
        f"{counted(progress.groups, 'group')} and {counted(len(nights), 'night')}, on "
        f"{counted(ranks, 'rank')}."
    )
    if done := len(admission.ledger.outcomes):
        say(f"Going on from the stored sums of {counted(done, 'member')}.")
    for notice in resource_notices(request, admission.ledger, admission.workspace):
        say(f"Note: {notice}")
    for reason in request.nights.unreadable.values():
        say(f"Left out: {reason}")
    admission.reporter.post(REDUCING)
    return request


def _reduce(world: World, halt: Halt, request: Request, admission: Admission | None) -> None:
    """The first stage. It goes round again if some members prove to repeat others."""
    work, root_works = Reducer(request, halt).work, world.size <= FEW_RANKS
    while True:
        tasks = admission.ledger.remaining() if admission is not None and not halt else []
        if not world.broadcast(bool(tasks)):
            return
        queue = parallel.Queue([task] for task in tasks)
        reports = parallel.farm(
            world, queue, work, halt, prefetch=root_works, root_works=root_works
        )
        if admission is None:
            next(reports, None)
        else:
            _follow(admission, tasks, reports)


def _follow(admission: Admission, tasks: list[Task], reports: Any) -> None:
    ledger, reporter, groups = admission.ledger, admission.reporter, admission.request.groups
    progress, pace, spent = reporter.progress, Pace(), 0
    total = sum((len(t.files) - ledger.done(t)) * groups[t.batch.group].sums_bytes for t in tasks)
    progress.members_done, progress.left_out = len(ledger.outcomes), admission.left_out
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


def _solve(
    world: World, halt: Halt, request: Request, admission: Any, origin: Origin | None
) -> bool:
    """The second stage. On rank 0, return whether spectrum.h5 is now that of this command."""
    is_written = origin is not None and origin.result == getattr(admission.earlier, "result", None)
    stored = world.share(lambda: [] if origin is None or is_written else _stored(admission))
    if not stored:
        return is_written
    groups = [each.group for each in stored]
    shares, workspace = (
        share_groups(groups, world.size),
        Workspace(request.config.output.dir or Path()),
    )
    own = {place: stored[place] for place in shares[world.rank]}
    room = room_bytes(request.config, [each.group for each in own.values()])
    holder = Holder(own, room, workspace.scratch, halt)
    if origin is None:
        Passes(world, holder, shares, "", lambda _: None).serve()
        return False

    reporter, result = admission.reporter, None
    reporter.progress.members_done, reporter.progress.seconds_left = reporter.progress.members, None
    reporter.progress.left_out = admission.left_out
    reporter.post(SOLVING)
    with Meter("Groups") as meter:

        def show(has_ended: bool) -> None:
            reporter.progress.passes += has_ended
            reporter.show(meter, min(reporter.progress.passes / USUAL_PASSES, 0.95))

        sums = digest_of(stored, [(one.name, one.data) for one in admission.ledger.outcomes])
        passes = Passes(world, holder, shares, sums, show)
        bins = request.bins(list(admission.ledger.with_sums()))
        with suppress(Interrupted):
            result = halt.interruptibly(solve, groups, bins, request.config, passes.evaluate)
        passes.end()
    if result is not None:
        admission.write(result, origin)
    return result is not None


def _stored(admission: Admission) -> list[Stored]:
    return [
        Stored(admission.request.groups[place], [(task.path, *task.batch[2:]) for task in tasks])
        for place, tasks in admission.ledger.with_sums().items()
    ]


def _end(admission: Admission, halt: Halt, is_solved: bool) -> int:
    reporter = admission.reporter
    reporter.progress.members_done = len(admission.ledger.outcomes)
    reporter.progress.seconds_left, reporter.progress.left_out = None, admission.left_out
    if not is_solved:
        reporter.post("stopped", halt.reason)
        say(f"Stopped by {halt.reason} at {reporter.progress}. Run the same command to go on.")
        return STOPPED
    admission.workspace.clear_scratch()
    reporter.post("ended")
    say("\n".join(spectrum_lines(open_spectrum(admission.workspace.result))))
    return CHAINS_FAILED if admission.has_failures else DONE
