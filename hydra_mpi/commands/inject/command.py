"""A launch from end to end. Every rank runs this, and rank 0 alone has a `Campaign`."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from hydra_mpi import parallel
from hydra_mpi.commands.inject.campaign import Campaign, open_campaign
from hydra_mpi.commands.inject.original import open_original, request_of
from hydra_mpi.commands.inject.trials import Trial
from hydra_mpi.errors import InputError
from hydra_mpi.parallel import Halt, Interrupted, World
from hydra_mpi.results.spectrum.injection import injection_lines
from hydra_mpi.results.spectrum.text import headline, verdict
from hydra_mpi.sampler import one_thread
from hydra_mpi.workflow import DONE, STOPPED
from hydra_mpi.workflow.digests import identify_on
from hydra_mpi.workflow.spectrum.admission import Admission, admit
from hydra_mpi.workflow.spectrum.origin import named_inputs
from hydra_mpi.workflow.spectrum.request import Request
from hydra_mpi.workflow.spectrum.stages import run_stages
from hydra_mpi.workflow.words import counted, say


def inject_on(world: World, halt: Halt, path: Path, trials: Sequence[Trial]) -> int:
    """Do what `hydra-mpi inject` does, and return the exit status."""
    with one_thread(), ExitStack() as held:
        campaign: Any = None
        spectrum: Any = None if world.rank else open_original(path)
        own = None if world.rank else halt.interruptibly(request_of, spectrum)
        inputs = identify_on(world, halt, [] if own is None else named_inputs(own))
        if own is not None:
            campaign = open_campaign(spectrum, own, inputs, trials, world.size, held, halt)
        try:
            _run(world, halt, campaign)
            return world.share(lambda: _end(campaign, halt))
        except InputError as error:
            if campaign is not None:
                campaign.post("error", str(error))
            raise


def _run(world: World, halt: Halt, campaign: Campaign) -> None:
    """Repeat the analysis as it was, which gives the gains, and then make each trial."""
    if not world.share(lambda: _announce(campaign, world.size)):
        return
    _analyse(world, halt, campaign, lambda: campaign.plain(), lambda one: campaign.calibrate(one))
    while trial := world.share(lambda: None if halt else campaign.next_trial()):
        _make_sky(world, halt, campaign, trial)
        if world.broadcast(not halt):
            _analyse(
                world,
                halt,
                campaign,
                lambda: campaign.request_for(trial),
                lambda one: campaign.record(trial, one),
            )


def _announce(campaign: Campaign, ranks: int) -> bool:
    """Return whether there is work to do."""
    if left := len(campaign.remaining):
        done, progress = len(campaign.trials) - left, campaign.reporter.progress
        say(
            f"Repeating the analysis as it was, and then {counted(left, 'time')} with a sky added, "
            f"on {counted(ranks, 'rank')}." + f" Going on from {progress}." * bool(done)
        )
    return bool(left)


def _make_sky(world: World, halt: Halt, campaign: Campaign, trial: Trial) -> None:
    model, folder = world.share(lambda: (campaign.model, campaign.sky_folder(trial)))
    chunks = [] if world.rank else model.missing(folder)
    for _ in parallel.distribute(world, chunks, partial(model.write, folder, trial.seed), halt):
        pass


def _analyse(
    world: World,
    halt: Halt,
    campaign: Campaign,
    make_request: Callable[[], Request],
    finish: Callable[[Admission], None],
) -> None:
    """Make one spectrum in a folder of its own. Rank 0 alone calls the two functions."""
    with ExitStack() as held:
        admission, request = None, world.share(make_request)
        try:
            if campaign is not None:
                origin, files = campaign.origin, campaign.files
                admission = admit(request, origin, files, world.size, True, held, halt)
        except Interrupted:
            pass
        if not world.broadcast(admission is not None):
            return
        inputs = [] if campaign is None else campaign.inputs
        if run_stages(world, halt, request, admission, inputs) and admission is not None:
            finish(admission)


def _end(campaign: Campaign, halt: Halt) -> int:
    if campaign.remaining:
        campaign.post("stopped", halt.reason)
        progress = campaign.reporter.progress
        say(f"Stopped by {halt.reason} at {progress}. Run the same command to go on.")
        return STOPPED
    spectrum = campaign.conclude()
    campaign.post("ended")
    lines = [*injection_lines(spectrum), "", headline(spectrum), verdict(spectrum)]
    say("\n".join(["", *lines, *(f"Warning: {text}" for text in spectrum.warnings)]))
    return DONE
