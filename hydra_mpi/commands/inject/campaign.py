"""Rank 0's account of a launch: which trials remain, what each reads, and the result."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

from hydra_mpi.commands.inject import original
from hydra_mpi.commands.inject.adding import AddedSky, added_skies, sky_vectors, with_sky
from hydra_mpi.commands.inject.recovery import thermal_error, with_recovery
from hydra_mpi.commands.inject.sky import SkyModel
from hydra_mpi.commands.inject.status import INJECTING, InjectProgress, inject_folder
from hydra_mpi.commands.inject.trials import Trial, TrialStore
from hydra_mpi.data.index.identity import InputFile
from hydra_mpi.errors import InputError
from hydra_mpi.parallel import Halt
from hydra_mpi.results.spectrum.file import open_spectrum, read_origin, write_spectrum
from hydra_mpi.results.spectrum.spectrum import Spectrum
from hydra_mpi.store.directory import LAUNCHES
from hydra_mpi.store.files import write_json, writing
from hydra_mpi.store.launches import WHOLE, Launch, hold_launch, launches_beside
from hydra_mpi.version import __version__
from hydra_mpi.workflow.progress import Pace, Reporter
from hydra_mpi.workflow.spectrum.admission import Admission
from hydra_mpi.workflow.spectrum.origin import Origin, find_origin
from hydra_mpi.workflow.spectrum.request import Request
from hydra_mpi.workflow.words import duration, say

#: The folder of the analysis with nothing added.
PLAIN = "plain"


@dataclass
class Campaign:
    spectrum: Spectrum
    request: Request
    inputs: list[InputFile]
    origin: Origin
    #: The digest of each member's files.
    files: dict[str, str]
    trials: Sequence[Trial]
    model: SkyModel
    store: TrialStore
    reporter: Reporter[InjectProgress]
    #: By night, once the gains are known.
    skies: dict[int, AddedSky] = field(default_factory=dict)
    pace: Pace = field(default_factory=Pace)

    @property
    def remaining(self) -> list[Trial]:
        return [trial for trial in self.trials if trial not in self.store.estimates]

    def post(self, state: str, reason: str | None = None) -> None:
        self.reporter.progress.trials_done = len(self.trials) - len(self.remaining)
        self.reporter.post(state, reason)

    def plain(self) -> Request:
        return original.writing_to(self.request, self.store.scratch / PLAIN)

    def calibrate(self, plain: Admission) -> None:
        """Take the gains from the analysis with nothing added, which must give the spectrum."""
        original.check_repeated(self.spectrum, open_spectrum(plain.workspace.result))
        self.skies = added_skies(self.request, plain.compare(), original.used_names(self.spectrum))
        self.pace.note(1 + len(self.store.estimates))

    def next_trial(self) -> Trial | None:
        """Return the one to make, and remove the files of those before it."""
        for trial in self.remaining[:1]:
            self.store.keep_only([PLAIN, trial.sky_name, trial.name])
            with writing(self.sky_folder(trial)):
                self.sky_folder(trial).mkdir(exist_ok=True)
            return trial
        return None

    def sky_folder(self, trial: Trial) -> Path:
        return self.store.scratch / trial.sky_name

    def request_for(self, trial: Trial) -> Request:
        amplitude = trial.sign * (trial.level * thermal_error(self.spectrum)) ** 0.5
        request = with_sky(self.request, self.skies, self.sky_folder(trial), amplitude)
        return original.writing_to(request, self.store.scratch / trial.name)

    def record(self, trial: Trial, analysis: Admission) -> None:
        result = open_spectrum(analysis.workspace.result)
        original.check_members(self.spectrum, result)
        self.store.record(trial, result.estimate)
        self.pace.note(1 + len(self.store.estimates))
        left = self.pace.seconds_left(len(self.remaining))
        self.reporter.progress.trials_done = len(self.trials) - len(self.remaining)
        self.reporter.post(INJECTING, seconds_left=left)
        say(f"Done: {self.reporter.progress}" + (f", about {duration(left)} left" if left else ""))

    def conclude(self) -> Spectrum:
        """Add to spectrum.h5 what all the stored trials show, this launch's or not."""
        spectrum = with_recovery(self.spectrum, self.store.estimates)
        spectrum = write_spectrum(spectrum, read_origin(spectrum.path) or "")
        self.store.keep_only([])
        return spectrum


def open_campaign(
    spectrum: Spectrum,
    request: Request,
    inputs: list[InputFile],
    trials: Sequence[Trial],
    ranks: int,
    held: ExitStack,
    halt: Halt,
) -> Campaign:
    """Hold the directory, against `spectrum` too, until `held` ends."""
    origin, files = halt.interruptibly(find_origin, request, inputs)
    origin, identity = original.checked_origin(spectrum, origin), original.identity(spectrum)
    model = SkyModel.of(sky_vectors(request)[0], request.groups, request.config)
    folder = inject_folder(spectrum.path.parent)
    halt.interruptibly(launches_beside, _hold(folder.parent, ranks, held))
    spectrum = open_spectrum(spectrum.path)
    if original.identity(spectrum) != identity:
        raise InputError(f"{spectrum.path} was replaced just now. Run the same command again.")
    launch = _hold(folder, ranks, held)
    write_json(launch.folder / "start.json", {})
    store, progress = TrialStore.open(folder, identity), InjectProgress(trials=len(trials))
    reporter = Reporter(launch, progress)
    campaign = Campaign(spectrum, request, inputs, origin, files, trials, model, store, reporter)
    campaign.post(INJECTING)
    return campaign


def _hold(folder: Path, ranks: int, held: ExitStack) -> Launch:
    with writing(folder):
        (folder / LAUNCHES).mkdir(parents=True, exist_ok=True)
    facts = {"code_version": __version__, "ranks": ranks}
    return held.enter_context(hold_launch(folder, WHOLE, facts))
