"""The stages of a spectrum in one process, with no folder. The numbers are the command's."""

import pickle
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from hydra_mpi.array import Part, Statistics, combine
from hydra_mpi.array.response.array import find_response
from hydra_mpi.array.solve.losses import losses_of
from hydra_mpi.array.solve.passes import Pass
from hydra_mpi.array.solve.spectrum import solve
from hydra_mpi.data import Baseline
from hydra_mpi.results.spectrum.observed import Member
from hydra_mpi.results.spectrum.spectrum import Spectrum
from hydra_mpi.store.trees import as_stored
from hydra_mpi.workflow.spectrum.batches import Batch, Outcome, make_batches
from hydra_mpi.workflow.spectrum.conclusion import conclude, used_members
from hydra_mpi.workflow.spectrum.reading import Reader, process
from hydra_mpi.workflow.spectrum.reduction import probing, summing
from hydra_mpi.workflow.spectrum.request import Request, uncoupled

#: Stands for the path of a spectrum that no file holds.
IN_MEMORY = Path("<memory>", "spectrum.h5")


def spectrum_in_memory(request: Request) -> Spectrum:
    request = uncoupled(request)
    probed = _Stage(request, partial(probing, request), is_probe=True)
    probes = [
        [one for _, made in probed.totals(place) for one in as_stored(made)]
        for place in range(len(request.groups))
    ]
    response = find_response(request.groups, probes.__getitem__, request.windows, request.config)

    def reduce(group: int, member: Member, baseline: Baseline) -> Any:
        return summing(request, group, member, baseline, response.corrections.get(member.name))

    stage = _Stage(request, reduce)
    statistics: dict[int, Statistics] = {}
    for place, group in enumerate(request.groups):
        if parts := [Part(as_stored(sums), *batch[2:]) for batch, sums in stage.totals(place)]:
            statistics[place] = as_stored(combine(group, parts))
    used_members(stage.outcomes)

    def evaluate(task: Pass) -> list[Any]:
        task = pickle.loads(pickle.dumps(task))  # Its arrays are then laid out as on any rank.
        return as_stored([task(each, place) for place, each in enumerate(statistics.values())])

    places = list(statistics)
    groups = [request.groups[place] for place in places]
    result = solve(
        groups,
        request.bins(places),
        request.config,
        evaluate,
        losses_of(response, places, request.config),
    )
    return conclude(request, places, stage.outcomes, result, response, IN_MEMORY)


class _Stage:
    """Puts each member through `work`, and adds up each batch in the command's order."""

    def __init__(
        self, request: Request, work: Callable[[int, Member, Baseline], Any], is_probe: bool = False
    ) -> None:
        self.is_probe = is_probe
        self.request, self.work, self.reader = request, work, Reader(request)
        self.outcomes: list[Outcome] = []
        #: The name of the first member that had each digest of visibilities.
        self.first: dict[str, str] = {}

    def totals(self, place: int) -> Iterator[tuple[Batch, Any]]:
        members, group = self.request.members[place], self.request.groups[place]
        nights = list(self.request.nights.catalogs)
        for batch in make_batches(place, members, nights, group.sums_bytes):
            total = None
            for member in batch.members:
                if (made := self._process(place, member)) is not None and total is not None:
                    total += made
                total = made if total is None else total
            if total is not None:
                yield batch, total

    def _process(self, place: int, member: Member) -> Any:
        outcome, baseline = self.reader.read(member, is_probe=self.is_probe)
        other = self.first.get(outcome.visibilities)
        repeats = {member.name: other} if other else {}
        outcome, made = process(outcome, baseline, repeats, partial(self.work, place, member))
        if made is not None:
            self.first[outcome.visibilities] = member.name
        self.outcomes.append(outcome)
        return made
