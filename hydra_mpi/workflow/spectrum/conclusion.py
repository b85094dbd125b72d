"""The solved spectrum, with the data behind it, judged."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from hydra_mpi.array import ArraySpectrum
from hydra_mpi.array.response.array import Response
from hydra_mpi.checks.response import response_notices
from hydra_mpi.checks.spectrum import judged
from hydra_mpi.data.index.times import hours, sidereal_order
from hydra_mpi.errors import InputError
from hydra_mpi.notices import Notice
from hydra_mpi.results.spectrum.assembly import assemble_spectrum
from hydra_mpi.results.spectrum.observed import Observed, ObservedGroup
from hydra_mpi.results.spectrum.spectrum import Spectrum
from hydra_mpi.workflow.spectrum.batches import Fate, Outcome
from hydra_mpi.workflow.spectrum.request import Request
from hydra_mpi.workflow.words import counted


def used_members(outcomes: Sequence[Outcome]) -> set[str]:
    """Return the names of the members that proved usable, or refuse to go on with none."""
    if used := {one.name for one in outcomes if one.fate == Fate.USED}:
        return used
    name, reason = outcomes[0].name, outcomes[0].reason.rstrip(".")
    raise InputError(f"None of {counted(len(outcomes), 'member')} is usable. {name}: {reason}.")


def left_out(request: Request, outcomes: Sequence[Outcome]) -> dict[str, str]:
    """Return the reason for each file and each member that could not be used."""
    files = {str(path): reason for path, reason in request.nights.unreadable.items()}
    return files | {one.name: one.reason for one in outcomes if one.reason}


def conclude(
    request: Request,
    places: Sequence[int],
    outcomes: Sequence[Outcome],
    result: ArraySpectrum,
    response: Response,
    path: Path,
) -> Spectrum:
    """`places` are those of the groups that have sums, and `path` is where it will be stored."""
    notices = [each for place in places for each in request.groups[place].notices]
    spectrum = assemble_spectrum(path, result, _observed(request, places, outcomes), request.config)
    for extra in (request.coupling, response.excess):
        if extra is not None:
            spectrum = replace(spectrum, _arrays={**spectrum._arrays, **extra.named()})
    return judged(
        spectrum,
        result,
        [
            *notices,
            *response_notices(response, result, request.config, used_members(outcomes)),
            *map(Notice.from_text, request.notices),
        ],
        of_members=[(one.name, each) for one in outcomes for each in one.notices],
        shares=response.shares,
    )


def _observed(request: Request, places: Sequence[int], outcomes: Sequence[Outcome]) -> Observed:
    names, groups = used_members(outcomes), []
    for place in places:
        group = request.groups[place]
        used = tuple(one for one in request.members[place] if one.name in names)
        groups.append(ObservedGroup(group.vector_m, group.pol, used))
    axes = (request.layout(one).lst_rad for group in groups for one in group.members)
    distinct = {id(axis): axis for axis in axes if axis is not None}
    lst_rad = np.concatenate(list(distinct.values())) % (2 * np.pi)
    first, last = hours(lst_rad[sidereal_order(lst_rad)[[0, -1]]]).tolist()
    catalog = request.catalog(groups[0].members[0])
    return Observed(
        layout=request.layout(groups[0].members[0]),
        groups=tuple(groups),
        left_out=left_out(request, outcomes),
        lst_hours=(first, last),
        files=tuple(str(file.path) for file in catalog.files),
        telescope=catalog.instrument.name or None,
    )
