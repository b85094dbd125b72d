"""Rank 0's start and end of a launch: take the directory or refuse it, and write the result."""

import json
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace

from hydra_mpi.array import ArraySpectrum
from hydra_mpi.array.response.array import Response, find_response
from hydra_mpi.array.response.probe import Probe
from hydra_mpi.config import Config
from hydra_mpi.errors import InputError
from hydra_mpi.parallel import Halt
from hydra_mpi.results.spectrum.file import check_spectrum_output, read_origin, write_spectrum
from hydra_mpi.store.files import read_json, write_json
from hydra_mpi.store.launches import WHOLE, hold_launch, launches_beside
from hydra_mpi.version import __version__
from hydra_mpi.workflow.progress import Reporter
from hydra_mpi.workflow.spectrum.batches import Fate
from hydra_mpi.workflow.spectrum.conclusion import conclude, left_out, used_members
from hydra_mpi.workflow.spectrum.ledger import Ledger
from hydra_mpi.workflow.spectrum.origin import (
    Origin,
    check_origin,
    code_digest,
    digest_of,
    narrowed,
)
from hydra_mpi.workflow.spectrum.progress import SpectrumProgress
from hydra_mpi.workflow.spectrum.reduction import read_outcomes
from hydra_mpi.workflow.spectrum.request import Request
from hydra_mpi.workflow.spectrum.solving import read_stored
from hydra_mpi.workflow.spectrum.workspace import Workspace


@dataclass(frozen=True)
class Admission:
    request: Request
    workspace: Workspace
    origin: Origin
    #: Of the spectrum that the directory holds.
    earlier: Origin | None
    overwrite: bool
    probes: Ledger
    ledger: Ledger
    reporter: Reporter[SpectrumProgress]

    @property
    def left_out(self) -> dict[str, str]:
        return left_out(self.request, self.ledger.outcomes)

    @property
    def has_failures(self) -> bool:
        fates = {one.fate for one in self.ledger.outcomes}
        return bool(self.request.nights.unreadable) or Fate.FAILED in fates

    def post(self, state: str, reason: str | None = None) -> None:
        """Tell `status` of a change of state."""
        progress = self.reporter.progress
        progress.members_done, progress.left_out = len(self.ledger.outcomes), self.left_out
        self.reporter.post(state, reason)

    def compare(self) -> Response:
        """Compare the members, once all are probed, and give the ledger their corrections."""
        request, tasks = self.request, self.probes.with_sums()

        def probes(place: int) -> list[Probe]:
            return [one for task in tasks.get(place, ()) for one in read_stored(task.path)]

        response = find_response(request.groups, probes, request.windows, request.config)
        self.ledger.correct(response.corrections)
        return response

    def conclude(self) -> Origin:
        """Return the origin of the members that proved usable, or refuse to go on with them."""
        used = used_members(self.ledger.outcomes)
        origin = narrowed(self.origin, self.request, used)
        check_origin(self.workspace.result, self.earlier, origin, self.overwrite)
        config = self.request.config.model_dump(exclude={"output": True, "spectrum": {"memory_GB"}})
        result = digest_of(code_digest(), config, self.ledger.digest(), self.left_out)
        return replace(origin, result=result)

    def write(self, result: ArraySpectrum, response: Response, origin: Origin) -> None:
        places, outcomes = list(self.ledger.with_sums()), self.ledger.outcomes
        spectrum = conclude(self.request, places, outcomes, result, response, self.workspace.result)
        write_spectrum(spectrum, json.dumps(vars(origin)))


def find_workspace(config: Config) -> Workspace:
    if config.output.dir is None:
        raise InputError("`output.dir` is missing: give a directory for the spectrum with -o DIR.")
    return Workspace(config.output.dir)


def check_workspace(config: Config) -> Workspace:
    workspace = find_workspace(config)
    workspace.check()
    check_spectrum_output(workspace.result)
    return workspace


def admit(
    request: Request,
    origin: Origin,
    files: dict[str, str],
    ranks: int,
    overwrite: bool,
    held: ExitStack,
    halt: Halt,
) -> Admission:
    """Hold the directory until `held` ends. `files` has the digest of each member's files."""
    workspace = check_workspace(request.config)
    workspace.create()
    facts = {"code_version": __version__, "ranks": ranks}
    launch = held.enter_context(hold_launch(workspace.work, WHOLE, facts))
    halt.interruptibly(launches_beside, launch)

    earlier = _origin(read_origin(workspace.result)) if workspace.result.exists() else None
    begun = _origin((read_json(workspace.origin, {"origin": str}) or {}).get("origin"))
    check_origin(workspace.result, earlier, origin, overwrite)
    if earlier is None and begun is not None:
        stored = (one for path in workspace.sums.glob("*.npz") for one in read_outcomes(path))
        # With no sums there is nothing to lose, so a corrected config is simply taken.
        if used := {one.name for one in stored if one.fate == Fate.USED}:
            check_origin(workspace.work, begun.of(used), origin, overwrite)

    known = [night for each in (begun, earlier) if each for night in each.nights]
    order = [night for night in dict.fromkeys(known + origin.nights) if night in origin.nights]
    origin = replace(origin, nights=order)
    probes = Ledger(request, origin, files, workspace.probes, is_probe=True)
    ledger = Ledger(request, origin, files, workspace.sums)
    write_json(workspace.origin, {"origin": json.dumps(vars(origin))})
    write_json(launch.folder / "start.json", {})
    workspace.keep_sums([*ledger.stored, *probes.stored])
    progress = SpectrumProgress(groups=len(request.groups), members=len(origin.members))
    return Admission(
        request, workspace, origin, earlier, overwrite, probes, ledger, Reporter(launch, progress)
    )


def _origin(text: str | None) -> Origin | None:
    with suppress(TypeError, ValueError):
        return Origin(**json.loads(text or ""))
    return None
