"""The search inside a run."""

from dataclasses import asdict

from hydra_mpi.build.systematics.proposal import propose
from hydra_mpi.build.systematics.search import search
from hydra_mpi.config.systematics import SearchSettings
from hydra_mpi.data.baseline import Baseline
from hydra_mpi.model.facts import SearchFacts
from hydra_mpi.model.model import Foregrounds
from hydra_mpi.model.systematics.basis import count_regions
from hydra_mpi.model.systematics.grid import channel_axis, time_axis
from hydra_mpi.model.systematics.regions import Region, regions_of
from hydra_mpi.notices import Notice, Severity

CHOSEN = Notice("search_chose", Severity.NOTE, "The search for systematics chose: {listing}.")
NO_ROOM = Notice(
    "search_without_room",
    Severity.NOTE,
    "The tone found at {delay_ns:.0f} ns is not modelled, for want of room:",
    "raise systematics.search.max_detections.",
)


def find(
    baseline: Baseline,
    foregrounds: Foregrounds,
    settings: SearchSettings,
    listed: list[Region],
) -> tuple[list[Region], SearchFacts, tuple[Notice, ...]]:
    """Return regions for what a search finds outside the listed ones, and an account of it."""
    times, channels = time_axis(baseline), channel_axis(baseline)
    result = search(baseline, foregrounds.basis, settings)
    new = [
        d
        for d in result.detections
        if not any(r.covers(d.delay_ns / d.bin_ns, d.fringe_rate_mHz / d.bin_mHz) for r in listed)
    ]
    notices = result.notices()
    while True:
        chosen = propose(new, baseline.key)
        regions = regions_of(chosen, baseline.key, times, channels)
        if count_regions(regions, times, channels) <= settings.max_modes:
            break
        weakest = min(new, key=lambda d: d.significance)
        new.remove(weakest)
        notices += (NO_ROOM(delay_ns=weakest.delay_ns),)
    if regions:
        listing = ", ".join(region.label for region in regions)
        notices = (CHOSEN(listing=listing), *notices)
    found: SearchFacts = {
        "detections": [asdict(d) for d in result.detections],
        "chosen": chosen.model_dump(mode="json"),
    }
    return regions, found, notices
