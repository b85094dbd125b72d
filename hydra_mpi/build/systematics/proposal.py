"""Detections → the settings that model them."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.sparse.csgraph import connected_components

from hydra_mpi.build.systematics.search import Detection
from hydra_mpi.config.systematics import Box, ModeSettings, Reflection
from hydra_mpi.data.baseline import Key

#: A range reaches this many standard deviations past each of its tones, but at most a bin.
MARGIN_SIGMA = 4.0
#: Tones within this many bins of each other are parts of one feature.
NEIGHBOURING = 1.5
#: The least margin, in bins, which covers the rounding of what is printed.
LEAST_MARGIN = 0.02
#: A lone reflection of less significance gets one mode, at its fitted delay. The further modes of
#: a range would add more error to the gain than they could take out of it.
NEEDS_A_RANGE = 50.0


def propose(detections: Sequence[Detection], key: Key) -> ModeSettings:
    """Give tones on the bins an index mode, other steady ones a reflection, and the rest a box."""
    modes = list(dict.fromkeys(d.index for d in detections if d.index is not None))
    between = [d for d in detections if d.index is None]
    reflections = []
    for feature in features([d for d in between if d.steady]):
        low, high = delay_range(feature)
        if len(feature) == 1 and feature[0].significance < NEEDS_A_RANGE:
            low = high = feature[0].delay_ns
        # A reflection in the second antenna is conjugated, which takes it to negative delay.
        sign, antenna = (1, key.ant1) if low + high > 0 else (-1, key.ant2)
        reflections.append(reflection_over(sign * low, sign * high, antenna))
    boxes = [
        Box(
            delay_ns=_rounded(delay_range(feature), 2),
            fringe_rate_mHz=_rounded(_fringe_rate_range(feature), 5),
        )
        for feature in features([d for d in between if not d.steady])
    ]
    return ModeSettings(modes=modes, reflections=reflections, boxes=boxes)


def features(detections: Sequence[Detection]) -> list[list[Detection]]:
    """Group the tones that neighbour one another."""
    if not detections:
        return []
    place = np.array(
        [[d.delay_ns / d.bin_ns, d.fringe_rate_mHz / d.bin_mHz] for d in detections], float
    )
    near = (np.abs(place[:, None] - place) <= NEIGHBOURING).all(axis=-1)
    count, group = connected_components(near, directed=False)
    return [[detections[i] for i in np.flatnonzero(group == g)] for g in range(count)]


def reflection_over(one_end_ns: float, other_end_ns: float, antenna: int) -> Reflection:
    centre = math.trunc(50 * (one_end_ns + other_end_ns)) / 100  # Never past the Nyquist delay.
    width = round(abs(one_end_ns - other_end_ns), 2)
    return Reflection(delay_ns=centre or 0.01, width_ns=width, antenna=antenna)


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
