"""What rank 0 says and records as a launch goes on."""

from collections.abc import Iterable
from typing import Self

from hydra_mpi.commands.run.admission import RunAdmission
from hydra_mpi.commands.run.gathering import nothing_usable
from hydra_mpi.commands.run.progress import GATHERING, SAMPLING, RunProgress
from hydra_mpi.commands.run.schedule import Schedule
from hydra_mpi.errors import InputError, list_some
from hydra_mpi.parallel import Halt, Interrupted, Report
from hydra_mpi.store.inventory import damaged_files, write_inventory
from hydra_mpi.store.launches import WHOLE
from hydra_mpi.version import __version__
from hydra_mpi.workflow import CHAINS_FAILED, DONE, STOPPED
from hydra_mpi.workflow.progress import Meter, Pace, Reporter
from hydra_mpi.workflow.words import counted, duration, say


class Supervisor:
    def __init__(self, admission: RunAdmission, schedule: Schedule, halt: Halt) -> None:
        self.schedule = schedule
        self._admission, self._halt = admission, halt
        self._seconds = 0.0
        self._progress = RunProgress(revision=admission.manifest.revision, tally=schedule.tally)
        self._reporter = Reporter(admission.launch, self._progress)

    def __enter__(self) -> Self:
        self._reporter.post(SAMPLING)
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        if error is not None:
            self._progress.tally = self.schedule.tally
            self._reporter.post(
                "stopped" if isinstance(error, Interrupted) else "error", str(error)
            )

    def announce(self, ranks: int, store: str) -> None:
        admission, tally = self._admission, self.schedule.tally
        settings, part = admission.config.sampler, admission.launch.part
        draws = "up to " * settings.has_targets + counted(settings.draws, "draw")
        say(
            f"{'Sampling' if part == WHOLE else f'Sampling part {part}:'} "
            f"{counted(tally.baselines, 'baseline')}, {counted(settings.chains, 'chain')} each of "
            f"{draws} after {settings.burn_in:,} of burn-in, on {counted(ranks, 'rank')} "
            f"(seed {settings.seed}, store {store})."
        )
        if tally.iterations_done:
            say(f"Going on from the checkpoints: {tally}.")
        if damaged := damaged_files(admission.launch.folder.parents[1]):
            say(f"Note: {list_some(damaged)}. What it held will be sampled again.")
        if admission.index and (stored := admission.stored) and stored.code_version != __version__:
            say(f"Note: the stored draws were made by hydra-mpi {stored.code_version}.")

    def follow(self, reports: Iterable[Report | None]) -> None:
        schedule, progress, pace = self.schedule, self._progress, Pace()
        with Meter("Sampling") as meter:
            for report in reports:
                if report is not None:
                    try:
                        schedule.hear(report)
                    except InputError as error:
                        self._halt.ask(str(error), is_error=True)
                    pace.note(schedule.work_done)
                elif self._reporter.is_due or meter.is_due:
                    progress.tally = schedule.tally
                    progress.seconds_left = pace.seconds_left(schedule.work_left)
                    self._reporter.show(meter, progress.tally.fraction)
        progress.tally = schedule.tally
        self._seconds = meter.elapsed

    def conclude(self, gather: bool) -> int | None:
        """Return the exit status, or None if the gather is to follow."""
        tally, launch = self.schedule.tally, self._admission.launch
        if self._halt and (gather or not tally.is_complete):
            say(
                f"Stopped by {self._halt.reason} at {tally}. The checkpoints are written: run the "
                "same command to go on."
            )
            return STOPPED
        if launch.part == WHOLE and not tally.chains:
            raise nothing_usable(self._admission.journal.skipped)
        early = tally.baselines_converged
        say(
            f"Sampling ended after {duration(self._seconds)}: {tally}."
            + (f" {counted(early, 'baseline')} met the targets early." if early else "")
        )
        if gather:
            self._reporter.post(GATHERING)
            return None
        run = launch.folder.parents[1]
        if tally.chains_failed:
            say(f"`hydra-mpi status {run}` gives the causes of the failures.")
        when = "" if launch.part == WHOLE else " once every part has ended"
        say(f"Run `hydra-mpi gather {run}`{when}.")
        return CHAINS_FAILED if tally.chains_failed else DONE

    def end(self, status: int) -> None:
        write_inventory(self._admission.launch, self.schedule.tally.is_complete and not self._halt)
        self._reporter.post("stopped" if status == STOPPED else "ended", self._halt.reason)
