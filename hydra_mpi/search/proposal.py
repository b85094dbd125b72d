"""Detections → the settings that model them."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import yaml
from scipy.sparse.csgraph import connected_components

from hydra_mpi.config.systematics import Box, CrosstalkRange, ModeSettings, Reflection
from hydra_mpi.data.baseline import Key
from hydra_mpi.search.features import Feature
from hydra_mpi.search.tone_search import Detection

#: A range reaches this many standard deviations past each of its tones, but at most a bin.
MARGIN_SIGMA = 4.0
#: Tones within this many bins of each other are parts of one feature.
NEIGHBOURING = 1.5
#: The least margin, in bins, which covers the rounding of what is printed.
LEAST_MARGIN = 0.02
#: A lone reflection of less significance gets one mode, at its fitted delay. The further modes of
#: a range would add more error to the gain than they could take out of it.
NEEDS_A_RANGE = 50.0
#: A feature's range is widened by this many bins at each end, if it is narrow and if it is broad.
FEATURE_MARGIN = {True: 0.15, False: 0.5}


def propose(
    detections: Sequence[Detection], key: Key, features: Sequence[Feature] = ()
) -> ModeSettings:
    """Give tones on the bins an index mode, other steady ones a reflection, and the rest a box.

    `features` become cross-talk, reflections or boxes.
    """
    modes = list(dict.fromkeys(d.index for d in detections if d.index is not None))
    between = [d for d in detections if d.index is None]
    reflections = []
    for feature in _neighbouring([d for d in between if d.steady]):
        low, high = delay_range(feature)
        if len(feature) == 1 and feature[0].significance < NEEDS_A_RANGE:
            low = high = feature[0].delay_ns
        reflections.append(_reflection_on(key, low, high))
    boxes = [
        Box(
            delay_ns=_rounded(delay_range(feature), 2),
            fringe_rate_mHz=_rounded(_fringe_rate_range(feature), 5),
        )
        for feature in _neighbouring([d for d in between if not d.steady])
    ]
    crosstalk = []
    for one in features:
        delay_ns, rate_mHz = feature_range(one), _rounded(one.fringe_rate_mHz, 5)
        if one.additive:
            crosstalk.append(CrosstalkRange(delay_ns=delay_ns, fringe_rate_mHz=rate_mHz))
        elif not one.steady:
            boxes.append(Box(delay_ns=delay_ns, fringe_rate_mHz=rate_mHz))
        elif one.narrow:
            # Its delay is less exact than a tone's, so it needs a range sooner.
            half_ns = (one.significance > NEEDS_A_RANGE / 2) * (delay_ns[1] - delay_ns[0]) / 2
            reflections.append(_reflection_on(key, one.delay_ns - half_ns, one.delay_ns + half_ns))
        else:
            reflections.append(_reflection_on(key, *delay_ns))
    return ModeSettings(modes=modes, reflections=reflections, boxes=boxes, crosstalk=crosstalk)


def feature_range(feature: Feature) -> tuple[float, float]:
    """Return the delays to model, in whole ns unless the bins are too fine for that."""
    margin_ns = FEATURE_MARGIN[feature.narrow] * feature.bin_ns
    digits = 0 if margin_ns > 2 else 2
    return _rounded((feature.low_ns - margin_ns, feature.high_ns + margin_ns), digits)


def one_line(value: Any) -> str:
    """Return plain values as one line of YAML. In a mapping, whose it is comes first."""

    def tidied(item: Any) -> Any:
        if isinstance(item, dict):
            keys = sorted(item, key=lambda key: key not in ("antenna", "antennas", "pol"))
            return {key: tidied(item[key]) for key in keys}
        if isinstance(item, list):
            return [tidied(each) for each in item]
        return int(item) if isinstance(item, float) and item.is_integer() else item

    return yaml.safe_dump(
        tidied(value), default_flow_style=True, sort_keys=False, width=2**30
    ).strip()


def _reflection_on(key: Key, low_ns: float, high_ns: float) -> Reflection:
    """A reflection in the second antenna is conjugated, which takes it to negative delay."""
    sign, antenna = (1, key.ant1) if low_ns + high_ns > 0 else (-1, key.ant2)
    return reflection_over(sign * low_ns, sign * high_ns, antenna)


def _neighbouring(detections: Sequence[Detection]) -> list[list[Detection]]:
    """Group the tones that neighbour one another."""
    if not detections:
        return []
    place = np.array(
        [[d.delay_ns / d.bin_ns, d.fringe_rate_mHz / d.bin_mHz] for d in detections], float
    )
    near = (np.abs(place[:, None] - place) <= NEIGHBOURING).all(axis=-1)
    count, group = connected_components(near, directed=False)
    return [[detections[i] for i in np.flatnonzero(group == g)] for g in range(count)]


def reflection_over(
    one_end_ns: float, other_end_ns: float, antenna: int, amplitude: float | None = None
) -> Reflection:
    centre = math.trunc(50 * (one_end_ns + other_end_ns)) / 100  # Never past the Nyquist delay.
    width = round(abs(one_end_ns - other_end_ns), 2)
    return Reflection(delay_ns=centre or 0.01, width_ns=width, antenna=antenna, amplitude=amplitude)


def delay_range(feature: Sequence[Detection]) -> tuple[float, float]:
    return _covering([(d.delay_ns, d.delay_std_ns, d.bin_ns) for d in feature])


def _fringe_rate_range(feature: Sequence[Detection]) -> tuple[float, float]:
    return _covering([(d.fringe_rate_mHz, d.fringe_rate_std_mHz, d.bin_mHz) for d in feature])


def _covering(measured: list[tuple[float, float, float]]) -> tuple[float, float]:
    value, std, step = np.transpose(measured)
    margin = np.clip(MARGIN_SIGMA * std, LEAST_MARGIN * step, step)
    return float((value - margin).min()), float((value + margin).max())


def _rounded(limits: tuple[float, float], digits: int) -> tuple[float, float]:
    return round(limits[0], digits), round(limits[1], digits)
