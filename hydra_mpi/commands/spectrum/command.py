"""A launch from end to end. Every rank runs this, and rank 0 alone has an `Admission`."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from hydra_mpi.errors import InputError
from hydra_mpi.parallel import Halt, World
from hydra_mpi.results.spectrum.file import open_spectrum
from hydra_mpi.results.spectrum.text import spectrum_lines
from hydra_mpi.sampler import one_thread
from hydra_mpi.workflow import CHAINS_FAILED, DONE, STOPPED
from hydra_mpi.workflow.digests import identify_on
from hydra_mpi.workflow.loading import load_config
from hydra_mpi.workflow.spectrum.admission import Admission, admit, check_workspace
from hydra_mpi.workflow.spectrum.origin import find_origin, named_inputs
from hydra_mpi.workflow.spectrum.request import Request, read_request
from hydra_mpi.workflow.spectrum.resources import resource_notices
from hydra_mpi.workflow.spectrum.stages import run_stages
from hydra_mpi.workflow.spectrum.workspace import Workspace
from hydra_mpi.workflow.words import counted, say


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
        own = None if world.rank else halt.interruptibly(_survey, sources, output, overrides)
        inputs = identify_on(world, halt, [] if own is None else named_inputs(own))
        if own is not None:
            found = halt.interruptibly(find_origin, own, inputs)
            admission = admit(own, *found, world.size, overwrite, held, halt)
        try:
            request = world.share(lambda: _announce(admission, world.size))
            is_solved = run_stages(world, halt, request, admission, inputs)
        except InputError as error:
            if admission is not None:
                admission.post("error", str(error))
            raise
        return world.share(lambda: _end(admission, halt, is_solved))


def _survey(sources: Sequence[str], output: Path | None, overrides: Sequence[str]) -> Request:
    if len(sources) == 1 and Workspace(Path(sources[0])).exists:
        raise InputError(
            f"{sources[0]} is a spectrum, not its config or data. To go on with it, repeat the "
            "command that started it."
        )
    config, notices = load_config(sources, output, overrides)
    check_workspace(config)
    return read_request(config, notices)


def _announce(admission: Admission, ranks: int) -> Request:
    request, progress = admission.request, admission.reporter.progress
    nights = {one.night for group in request.members for one in group}
    say(
        f"One spectrum from {counted(progress.members, 'member')} (baseline-nights) in "
        f"{counted(progress.groups, 'group')} and {counted(len(nights), 'night')}, on "
        f"{counted(ranks, 'rank')}."
    )
    if done := len(admission.ledger.outcomes):
        say(f"Going on from the stored sums of {counted(done, 'member')}.")
    for notice in resource_notices(request, admission.ledger, admission.workspace):
        say(f"Note: {notice}")
    for reason in request.nights.unreadable.values():
        say(f"Left out: {reason}")
    return request


def _end(admission: Admission, halt: Halt, is_solved: bool) -> int:
    if not is_solved:
        admission.post("stopped", halt.reason)
        progress = admission.reporter.progress
        say(f"Stopped by {halt.reason} at {progress}. Run the same command to go on.")
        return STOPPED
    admission.workspace.clear_scratch()
    admission.post("ended")
    say("\n".join(spectrum_lines(open_spectrum(admission.workspace.result))))
    return CHAINS_FAILED if admission.has_failures else DONE
