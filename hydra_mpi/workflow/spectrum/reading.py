"""One member, read and put through a stage, and what became of it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hydra_mpi.data import Baseline, Catalog
from hydra_mpi.data.index.rows import digest
from hydra_mpi.errors import InputError, UnusableBaseline
from hydra_mpi.results.spectrum.observed import Member
from hydra_mpi.workflow.spectrum.batches import Fate, Outcome
from hydra_mpi.workflow.spectrum.request import Request


@dataclass
class Reader:
    request: Request
    #: The night that was read last. Only its copy of the catalog keeps what it has read.
    _open: tuple[int | None, Catalog] | None = None

    def read(
        self, member: Member, files: str = "", is_probe: bool = False
    ) -> tuple[Outcome, Baseline | None]:
        """`files` is the digest of the member's files, for its outcome."""
        outcome = Outcome(member.name, Fate.USED, files)
        if self._open is None or self._open[0] != member.night:
            self._open = member.night, replace(self.request.catalog(member))
        try:
            baseline = self._open[1].load(member.key, examined=not is_probe)
        except InputError as error:
            return _left_out(outcome, error), None
        assert baseline.lst_rad is not None and baseline.uvw_m is not None
        place = baseline.lst_rad, baseline.uvw_m
        data = digest(baseline.vis, baseline.weights, *place, *baseline.autos)
        # The same for a copy that is conjugated, or stored in single precision.
        as_filed = baseline.vis
        if self._open[1].subtracted:  # Each night has its own draw of the coupling.
            as_filed = replace(self._open[1], subtracted=None).load(member.key, noise=False).vis
        amplitudes = digest(np.abs(as_filed.astype(np.complex64)))
        return outcome._replace(data=data.hex(), visibilities=amplitudes.hex()), baseline


def process(
    outcome: Outcome,
    baseline: Baseline | None,
    repeats: Mapping[str, str],
    stage: Callable[[Baseline], Any],
) -> tuple[Outcome, Any]:
    """Return what `stage` makes of a member that was read, or None if it is left out.

    `repeats` holds the members that repeat another, each with the other's name.
    """
    if baseline is None:
        return outcome, None
    if other := repeats.get(outcome.name):
        reason = f"it holds the same visibilities as {other}, which count once"
        return outcome._replace(fate=Fate.REPEATED, reason=reason), None
    try:
        made = stage(baseline)
    except Exception as error:
        # Bad settings are no member's own fault.
        if isinstance(error, InputError) and not isinstance(error, UnusableBaseline):
            raise
        return _left_out(outcome, error), None
    return outcome._replace(notices=getattr(made, "notices", ())), made


def _left_out(outcome: Outcome, error: Exception) -> Outcome:
    fate = Fate.UNUSABLE if isinstance(error, UnusableBaseline) else Fate.FAILED
    reason = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
    return outcome._replace(fate=fate, reason=reason)
