"""A baseline and its settings → its systematics."""

from typing import Any

from hydra_mpi.config.systematics import MAX_MODES, SystematicsSettings
from hydra_mpi.data.baseline import Baseline, Layout
from hydra_mpi.errors import InputError
from hydra_mpi.model.model import Foregrounds, Record, Systematics
from hydra_mpi.model.systematics.basis import build_basis, count_regions
from hydra_mpi.model.systematics.grid import channel_axis, time_axis
from hydra_mpi.model.systematics.record import describe
from hydra_mpi.model.systematics.regions import Region, arranged, listed_regions


def count_modes(layout: Layout, settings: SystematicsSettings) -> int:
    """Return the most modes that this baseline can have. Overlaps and a search give fewer."""
    times, channels = time_axis(layout), channel_axis(layout)
    listed = count_regions(listed_regions(layout.key, times, channels, settings), times, channels)
    return listed + (settings.search.max_modes if settings.find else 0)


def check_systematics(layout: Layout, settings: SystematicsSettings) -> None:
    """Refuse modes that this baseline's grid cannot hold."""
    count = count_modes(layout, settings)
    if count > MAX_MODES:
        raise InputError(
            f"systematics: baseline {layout.key} would have {count} modes or more, over the limit "
            f"of {MAX_MODES}. Narrow the boxes and reflections, or list fewer."
        )


def build_systematics(
    baseline: Baseline, foregrounds: Foregrounds, settings: SystematicsSettings
) -> tuple[Systematics, Record]:
    """Return the modes, and the record from which `modes_from_record` builds them again."""
    check_systematics(baseline, settings)
    times, channels = time_axis(baseline), channel_axis(baseline)
    regions = listed_regions(baseline.key, times, channels, settings)
    facts: dict[str, Any] = {}
    notices = _time_only_notices(regions)
    if settings.find:
        # The search brings in much of SciPy, which most runs and all readers can do without.
        from hydra_mpi.model.systematics.find import find

        found, account = find(baseline, foregrounds, settings.search, regions)
        regions, facts, notices = (
            arranged(regions + found),
            account.facts,
            notices + account.notices,
        )
    basis = build_basis(regions, times, channels)
    arrays, described = describe(basis, regions, times, channels)
    record = Record(arrays, {"systematics": described | facts}, notices)
    return Systematics(basis.dense(), settings.prior_std), record


def _time_only_notices(regions: list[Region]) -> tuple[str, ...]:
    return tuple(
        f"The systematics {region.label} changes only with time, as the foreground amplitudes do: "
        "its posterior leans on the priors."
        for region in regions
        if region.kind == "mode" and region.delay == 0
    )
