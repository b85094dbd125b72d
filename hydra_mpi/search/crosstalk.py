"""The cross-talk that many baselines share, which one entry models for all."""

from collections import Counter
from collections.abc import Iterable

import numpy as np
from scipy import ndimage

from hydra_mpi.config.systematics import CrosstalkRange
from hydra_mpi.data.baseline import Key
from hydra_mpi.search.features import Feature
from hydra_mpi.search.proposal import feature_range
from hydra_mpi.search.search import Search

#: A delay is modelled on every baseline if this share of them show cross-talk there. The others
#: are likely to hold it too faintly to see, and it would add up over the array.
COMMON_SHARE = 0.2
#: The range then reaches as far as this share of them do. Both need two baselines at least.
WING_SHARE = 0.08
#: Delays are counted in steps of this many bins.
STEP = 0.125


def common_crosstalk(results: dict[Key, Search]) -> list[CrosstalkRange]:
    """Return the ranges of steady cross-talk to give every baseline."""
    pairs = {key[:2] for key, r in results.items() if key.ant1 != key.ant2 and not r.obstacle}
    steady = [
        (key, one)
        for key, r in results.items()
        for one in r.systematics
        if one.additive and one.steady
    ]
    if not steady:
        return []
    step_ns = STEP * steady[0][1].bin_ns
    covered: dict[tuple[int, int], set[int]] = {}
    for key, feature in steady:
        low, high = np.rint(np.divide(feature_range(feature), step_ns)).astype(int).tolist()
        covered.setdefault(key[:2], set()).update(range(low, high + 1))
    seen = Counter(step for steps in covered.values() for step in steps)
    steps = np.arange(min(seen), max(seen) + 1)
    count = np.array([seen[step] for step in steps.tolist()])
    runs = ndimage.find_objects(ndimage.label(count >= max(2, WING_SHARE * len(pairs)))[0])
    return [
        CrosstalkRange(delay_ns=(round(steps[run][0] * step_ns), round(steps[run][-1] * step_ns)))
        for run in runs
        if count[run].max() >= COMMON_SHARE * len(pairs)
    ]


def is_modelled(feature: Feature, common: list[CrosstalkRange]) -> bool:
    return feature.cause != "reflection" and any(feature.within(one.delay_ns) for one in common)


def merged(ranges: Iterable[CrosstalkRange]) -> list[CrosstalkRange]:
    """Join the ranges that overlap in delay and have the same fringe rates, as nights give."""
    joined: list[CrosstalkRange] = []
    for one in sorted(ranges, key=lambda each: (each.fringe_rate_mHz, each.delay_ns)):
        last = joined[-1] if joined else None
        if (
            last
            and last.fringe_rate_mHz == one.fringe_rate_mHz
            and one.delay_ns[0] <= last.delay_ns[1]
        ):
            ends = last.delay_ns[0], max(last.delay_ns[1], one.delay_ns[1])
            joined[-1] = last.model_copy(update={"delay_ns": ends})
        else:
            joined.append(one)
    return joined
