"""The bins of the spectrum, and the delays that each group has in them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np

from hydra_mpi.array.reduce.group import Group
from hydra_mpi.array.toeplitz import bin_covariances
from hydra_mpi.config.spectrum import SpectrumSettings
from hydra_mpi.errors import InputError
from hydra_mpi.numerics import Real

#: Widths, in bins of the FFT: of a default or nuisance bin, of a fine bin of the windows, and of
#: a nuisance bin that is too narrow to be told from its neighbour, which then takes it over.
USUAL_WIDTH, FINE_WIDTH, SLIVER = 4.0, 0.5, 0.5


class GroupUnits(NamedTuple):
    #: In h/Mpc. None if the band has no redshift.
    k_parallel_per_ns: float | None
    k_perp: float | None
    #: The group's factor to mK², over that of the result.
    relative_factor: float = 1.0


@dataclass(frozen=True)
class Bins:
    """The user's bins, with nuisance bins on either side so that they cover every delay."""

    binned_in: Literal["k", "delay"]
    #: (bin + 1,) in h/Mpc or ns.
    edges: Real
    #: The user's bins among them, and the edges that the user gave.
    chosen: slice
    chosen_edges: Real
    #: (fine + 1,) these include `edges`.
    fine_edges: Real
    spacing_Hz: float
    channels: int
    units: tuple[GroupUnits, ...]
    #: (group, bin) the share of the EoR's power that the data keep. None: all of it.
    kept: Real | None = None

    def __len__(self) -> int:
        return len(self.edges) - 1

    def delays_ns(self, edges: Real, group: int) -> Real:
        """Return the `abs(τ)` at which a group meets these edges."""
        per_ns, k_perp, _ = self.units[group]
        if self.binned_in == "k":
            assert per_ns is not None
            edges = np.sqrt(np.maximum(edges**2 - (k_perp or 0) ** 2, 0)) / per_ns
        return np.minimum(edges, 0.5e9 / self.spacing_Hz)

    def counts(self, group: int) -> Real:
        """Return how many bins of the FFT each bin holds, at both signs of delay."""
        return 2e-9 * self.spacing_Hz * self.channels * np.diff(self.delays_ns(self.edges, group))

    def covariances(self, group: int, fine: bool = False) -> Real:
        """Return a group's (bin, lag) `Q_b`, for band powers in the units of the result."""
        delays_ns = self.delays_ns(self.fine_edges if fine else self.edges, group)
        columns = bin_covariances(1e-9 * self.spacing_Hz * delays_ns, self.channels)
        if self.kept is not None:
            places = np.searchsorted(self.edges, self.fine_edges[:-1], "right") - 1
            columns = columns * self.kept[group, places if fine else slice(None), None]
        return columns / self.units[group].relative_factor


def make_bins(
    settings: SpectrumSettings, groups: Sequence[Group], units: Sequence[GroupUnits]
) -> Bins:
    freq_Hz, per_ns = groups[0].freq_Hz, units[0].k_parallel_per_ns
    channels, spacing_Hz = len(freq_Hz), float(np.ptp(freq_Hz)) / (len(freq_Hz) - 1)
    in_k = settings.delay_edges_ns is None and per_ns is not None
    if settings.k_edges is not None and not in_k:
        raise InputError(
            "spectrum.k_edges: the band lies above the 21 cm line, so it has no k. "
            "Use spectrum.delay_edges_ns."
        )
    # Where each group's delays begin and end, and one bin of the FFT, in the units of the edges.
    scale = per_ns if in_k and per_ns else 1.0
    first = np.array([(each.k_perp or 0.0) * in_k for each in units])
    last = np.hypot(first, scale * 0.5e9 / spacing_Hz)
    step = scale * 1e9 / (spacing_Hz * channels)

    given = settings.k_edges or settings.delay_edges_ns
    chosen = np.array(given) if given else _divided(first.min(), last.min(), USUAL_WIDTH * step)
    for low, high in pairwise(chosen):
        if not ((low < last * (1 - 1e-9)) & (high > first)).any():
            key, unit = ("k_edges", "h/Mpc") if in_k else ("delay_edges_ns", "ns")
            raise InputError(
                f"spectrum.{key}: no data reach the bin from {low:g} to {high:g} {unit}. These "
                f"baselines and channels cover {first.min():.4g} to {last.max():.4g} {unit}. "
                "Remove that bin."
            )
    below = _nuisance(first.min(), chosen[0], step)[:-1]
    above = _nuisance(chosen[-1], last.min(), step)[1:]
    edges = np.concatenate([below, chosen, above])
    edges[0], edges[-1] = first.min(), last.max()
    fine = [_divided(low, high, FINE_WIDTH * step)[:-1] for low, high in pairwise(edges)]
    return Bins(
        binned_in="k" if in_k else "delay",
        edges=edges,
        chosen=slice(len(below), len(below) + len(chosen) - 1),
        chosen_edges=chosen,
        fine_edges=np.concatenate([*fine, edges[-1:]]),
        spacing_Hz=spacing_Hz,
        channels=channels,
        units=tuple(units),
    )


def _divided(low: float, high: float, width: float) -> Real:
    return np.linspace(low, high, max(1, math.floor((high - low) / width + 0.5)) + 1)


def _nuisance(low: float, high: float, step: float) -> Real:
    return _divided(low, high, USUAL_WIDTH * step) if high - low >= SLIVER * step else np.zeros(0)
