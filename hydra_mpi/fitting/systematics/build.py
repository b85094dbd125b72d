"""A baseline and its settings → its systematics."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hydra_mpi.config.systematics import MAX_MODES, ModeSettings, SystematicsSettings
from hydra_mpi.data.baseline import Baseline, Key, Layout
from hydra_mpi.errors import InputError
from hydra_mpi.model.facts import SearchFacts
from hydra_mpi.model.model import Foregrounds, Record, Systematics
from hydra_mpi.model.systematics.basis import Basis, build_basis, count_regions
from hydra_mpi.model.systematics.grid import channel_axis, time_axis
from hydra_mpi.model.systematics.record import describe
from hydra_mpi.model.systematics.regions import Region, arranged, listed_regions
from hydra_mpi.notices import Notice, Severity

#: A search, such as `search.find.find`. Given the listed regions, it returns further ones, an
#: account of itself, and what the user should know.
Finder = Callable[
    [Baseline, Foregrounds, SystematicsSettings, list[Region]],
    tuple[list[Region], SearchFacts, tuple[Notice, ...]],
]

NEAR_ZERO = Notice(
    "reflection_near_zero",
    Severity.TOO_HIGH,
    "A reflection is listed within one bin of zero delay, where it cannot be told from the "
    "foregrounds.",
    "Give its delay in ns, or use a wider band.",
)


def count_modes(layout: Layout, settings: SystematicsSettings) -> int:
    """Return the most modes that this baseline can have. Overlaps and a search give fewer."""
    times, channels = time_axis(layout), channel_axis(layout)
    listed = count_regions(listed_regions(layout.key, times, channels, settings), times, channels)
    return listed + (settings.search.max_modes if settings.find else 0)


def check_systematics(
    layout: Layout, settings: SystematicsSettings, flat_foregrounds: bool = True
) -> None:
    """Refuse modes that this baseline's grid cannot hold, or that would have no posterior."""
    count = count_modes(layout, settings)
    if count > MAX_MODES:
        raise InputError(
            f"systematics: baseline {layout.key} would have {count} modes or more, over the limit "
            f"of {MAX_MODES}. Narrow the boxes and reflections, or list fewer."
        )
    if not flat_foregrounds:
        return
    for region in listed_regions(layout.key, time_axis(layout), channel_axis(layout), settings):
        if region.kind == "mode" and region.delay == 0:
            raise InputError(
                f"systematics: the {region.label} of baseline {layout.key} changes only with time, "
                "as the foreground amplitudes do, and has no posterior under their flat prior. "
                "Leave it out, or set foregrounds.prior_std."
            )


def unused_notices(settings: SystematicsSettings, keys: list[Key]) -> list[str]:
    """Name the antennas whose reflections no baseline has. One config may serve many runs."""
    listed = {entry.antenna for entry in settings.reflections if entry.antenna is not None}
    absent = sorted(listed - {antenna for key in keys for antenna in key[:2]})
    if not absent:
        return []
    named = ", ".join(map(str, absent[:5])) + ", …" * (len(absent) > 5)
    return [f"systematics.reflections names antennas that are in no baseline of this run: {named}."]


def with_found(settings: SystematicsSettings, record: Record) -> SystematicsSettings:
    """Add to a baseline's settings the cross-talk that `find` chose, as its record has it."""
    searched = record.facts["systematics"].get("found")
    found = ModeSettings(**searched["chosen"]).crosstalk if searched else []
    return (
        settings.model_copy(update={"crosstalk": [*settings.crosstalk, *found]})
        if found
        else settings
    )


def build_systematics(
    baseline: Baseline,
    foregrounds: Foregrounds,
    settings: SystematicsSettings,
    find: Finder | None = None,
) -> tuple[Systematics, Record]:
    """Return the modes, and the record from which `modes_from_record` builds them again."""
    flat = foregrounds.precision is None and foregrounds.basis.size > 0
    check_systematics(baseline, settings, flat)
    times, channels = time_axis(baseline), channel_axis(baseline)
    regions = listed_regions(baseline.key, times, channels, settings)
    near_zero = any(region.kind == "reflection" and abs(region.delay) < 1 for region in regions)
    notices: tuple[Notice, ...] = (NEAR_ZERO,) if near_zero else ()
    searched = None
    if settings.find:
        if find is None:
            raise TypeError("systematics.find is set, but no search was given")
        found, searched, told = find(baseline, foregrounds, settings, regions)
        notices += told
        regions = arranged(regions + found)
    basis = _with_priors(build_basis(regions, times, channels), regions, settings.prior_std)
    arrays, described = describe(basis, regions, times, channels)
    for region, facts in zip(regions, described["regions"], strict=True):
        if region.amplitude:
            facts["amplitude"] = region.amplitude
    if searched:
        described["found"] = searched
    record = Record(arrays, {"systematics": described}, notices)
    return Systematics(basis.dense(), settings.prior_std), record


def _with_priors(basis: Basis, regions: list[Region], prior_std: float) -> Basis:
    """Scale a measured reflection's modes, so that `b = prior_std` is a ripple of its amplitude."""
    samples = basis.time_factors.shape[1] * basis.channel_factors.shape[1]
    scales = [r.amplitude * samples**0.5 / prior_std if r.amplitude else 1.0 for r in regions]
    return replace(basis, mixing=basis.mixing * np.array(scales)[basis.region, None])
