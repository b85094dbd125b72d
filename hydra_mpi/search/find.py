"""The search inside a run."""

from dataclasses import asdict

from hydra_mpi.config.systematics import SystematicsSettings
from hydra_mpi.data.baseline import Baseline
from hydra_mpi.fitting.systematics.crosstalk import listed_crosstalk
from hydra_mpi.model.facts import SearchFacts
from hydra_mpi.model.model import Foregrounds
from hydra_mpi.model.systematics.basis import count_regions
from hydra_mpi.model.systematics.grid import channel_axis, time_axis
from hydra_mpi.model.systematics.regions import Region, regions_of
from hydra_mpi.notices import Notice, Severity
from hydra_mpi.search.features import Feature
from hydra_mpi.search.proposal import propose
from hydra_mpi.search.search import search
from hydra_mpi.search.tone_search import Detection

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
    settings: SystematicsSettings,
    listed: list[Region],
) -> tuple[list[Region], SearchFacts, tuple[Notice, ...]]:
    """Return regions for what a search finds outside the listed ones, and an account of it.

    The account lists any cross-talk that was chosen.
    """
    times, channels = time_axis(baseline), channel_axis(baseline)
    result = search(baseline, foregrounds.basis, settings.search)
    ranges = [
        (sorted(sign * end for end in one.delay_ns), sorted(sign * f for f in one.fringe_rate_mHz))
        for one, sign in listed_crosstalk(baseline, settings)
    ]

    def is_listed(one: Detection | Feature) -> bool:
        if isinstance(one, Feature) and one.additive:
            return any(one.within(*each) for each in ranges)
        if isinstance(one, Feature):
            rate = sum(one.fringe_rate_mHz) / 2 / times.bin
            ends = one.low_ns / one.bin_ns, one.high_ns / one.bin_ns
            return any(all(r.covers(end, rate) for end in ends) for r in listed)
        if one.may_be_crosstalk and any(low <= one.delay_ns <= high for (low, high), _ in ranges):
            return True
        return any(
            r.covers(one.delay_ns / one.bin_ns, one.fringe_rate_mHz / times.bin) for r in listed
        )

    found: list[Detection | Feature] = [*result.detections, *result.systematics]
    new = [one for one in found if not is_listed(one)]
    notices = result.notices()
    while True:
        tones = [one for one in new if isinstance(one, Detection)]
        chosen = propose(tones, baseline.key, [one for one in new if isinstance(one, Feature)])
        regions = regions_of(chosen, baseline.key, times, channels)
        if count_regions(regions, times, channels) <= settings.search.max_modes:
            break
        weakest = min(new, key=lambda d: d.significance)
        new.remove(weakest)
        notices += (NO_ROOM(delay_ns=weakest.delay_ns),)
    labels = [region.label for region in regions]
    labels += ["cross-talk {:+.0f} to {:+.0f} ns".format(*one.delay_ns) for one in chosen.crosstalk]
    if labels:
        notices = (CHOSEN(listing=", ".join(labels)), *notices)
    account: SearchFacts = {
        "detections": [asdict(d) for d in result.detections],
        "chosen": chosen.model_dump(mode="json"),
    }
    return regions, account, notices
