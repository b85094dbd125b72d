"""What the command asks for, from the config and the files' metadata alone."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from hydra_mpi.array import Bins, Group, GroupUnits, make_bins, make_group
from hydra_mpi.array.response.windows import Windows, make_windows
from hydra_mpi.config import Config
from hydra_mpi.data import Catalog, Layout
from hydra_mpi.data.formats.files import VisibilityFile
from hydra_mpi.data.nights import Nights, survey_nights
from hydra_mpi.fitting.systematics import unused_notices
from hydra_mpi.instrument.coupling.profile import Profile
from hydra_mpi.results.spectrum.assembly import group_units
from hydra_mpi.results.spectrum.observed import Member
from hydra_mpi.results.spectrum.spectrum import most_cautious
from hydra_mpi.workflow.coupling import every_baseline, uncouple
from hydra_mpi.workflow.spectrum.members import find_members


@dataclass(frozen=True)
class Request:
    config: Config
    nights: Nights
    groups: list[Group]
    #: For each group.
    members: list[list[Member]]
    notices: list[str]
    #: With `systematics.coupling`: the nights with all their baselines, and then what was fitted.
    whole: Nights | None = None
    coupling: Profile | None = None

    def catalog(self, member: Member) -> Catalog:
        return self.nights.catalogs[member.night or 0]

    def layout(self, member: Member) -> Layout:
        return self.catalog(member).layout(member.key)

    @cached_property
    def windows(self) -> Windows:
        axes = (self.layout(one).lst_rad for group in self.members for one in group)
        return make_windows(axis for axis in axes if axis is not None)

    def bins(self, places: Sequence[int]) -> Bins:
        """Return the bins of a spectrum of these groups."""
        groups, layout = [self.groups[at] for at in places], self.layout(self.members[places[0]][0])
        return make_bins(self.config.spectrum, groups, _units(groups, layout, self.config))


def read_request(
    config: Config, notices: list[str], held: Sequence[VisibilityFile] | None = None
) -> Request:
    """With data sets `held` in memory, even none, there is no later launch to try a file again."""
    nights = survey_nights(config, skip_unreadable=held is None, held=held or ())
    catalogs, settings = nights.catalogs, config.spectrum
    members, excluded = find_members(catalogs, settings.redundancy_m, settings.exclude)
    groups = [
        make_group([catalogs[one.night or 0].layout(one.key) for one in group], config)
        for group in members
    ]
    unused = unused_notices(config.systematics, [one.key for group in members for one in group])
    request = Request(config, nights, groups, members, notices + nights.notices + excluded + unused)
    request.bins(range(len(groups)))  # Bins that no data reach are refused before any work.
    if config.systematics.coupling is None:
        return request
    whole = survey_nights(every_baseline(config), skip_unreadable=held is None, held=held or ())
    return replace(request, whole=whole)


def uncoupled(request: Request, *where: Any) -> Request:
    """Fit any coupling, and return a request that reads without it. `where` is as in `uncouple`."""
    if request.whole is None:
        return request
    catalogs, profile = uncouple(request.nights.catalogs, request.whole.catalogs, *where)
    nights = replace(request.nights, catalogs=catalogs)
    return replace(request, nights=nights, whole=None, coupling=profile)


def _units(groups: list[Group], layout: Layout, config: Config) -> list[GroupUnits]:
    own = [group_units(layout, group.vector_m, group.pol, config) for group in groups]
    common = most_cautious(own)["mK2_factor"]
    return [
        GroupUnits(
            units["k_parallel_per_ns"],
            units["k_perp"],
            units["mK2_factor"] / common if units["mK2_factor"] and common else 1.0,
        )
        for units in own
    ]
