"""All the members' probes to their corrections, the groups' losses, and what the user must know."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hydra_mpi.array.reduce.group import Group
from hydra_mpi.array.reduce.prepare import Choices
from hydra_mpi.array.response.comparison import Comparison, overlapping
from hydra_mpi.array.response.correction import Correction
from hydra_mpi.array.response.excess import Compared, find_excess
from hydra_mpi.array.response.excess_map import ExcessMap, map_excess
from hydra_mpi.array.response.gains import ArrayGains, Feed, find_gains
from hydra_mpi.array.response.losses import BRIGHT
from hydra_mpi.array.response.modelling import choose_models
from hydra_mpi.array.response.probe import Probe
from hydra_mpi.array.response.signs import Signs, signs_of
from hydra_mpi.array.response.windows import Windows
from hydra_mpi.config import Config
from hydra_mpi.numerics import Complex, power


class GroupLoss(NamedTuple):
    """Shares of a group's power that are lost. One that could not be measured is None."""

    non_redundancy: float | None = 0.0
    phase_errors: float | None = 0.0
    averaging: float = 0.0
    #: Beyond `data.inpainted_ns` only.
    inpainting: float = 0.0
    #: What the non-redundancy is at least, from the baselines' vectors.
    predicted: float = 0.0


@dataclass(frozen=True)
class Response:
    #: By name. A member that needs none is absent.
    corrections: dict[str, Correction] = field(default_factory=dict)
    #: By the group's place.
    losses: dict[int, GroupLoss] = field(default_factory=dict)
    #: By name, each member's share of the estimate's weight.
    shares: dict[str, float] = field(default_factory=dict)
    feeds: dict[Feed, complex] = field(default_factory=dict)
    #: The share of the power that would be lost, were the gains not allowed for.
    gain_loss: float = 0.0
    #: The share by which the gains' scatter leaves the power's scale uncertain.
    scale_error: float = 0.0
    signs: Signs = field(default_factory=Signs)
    #: None if no member has an excess power.
    excess: ExcessMap | None = None


def find_response(
    groups: Sequence[Group],
    probes: Callable[[int], Sequence[Probe]],
    windows: Windows,
    config: Config,
) -> Response:
    """`probes` gives those of the group at a place. Only one group's are held at a time."""
    gains = ArrayGains({}, {}, 0.0)
    if config.spectrum.gains == "measure":
        gains = find_gains(((group, probes(at)) for at, group in enumerate(groups)), windows)
    shares: dict[str, float] = {}
    compared = []
    losses, signs, kept, plain = {}, Signs(), 0.0, 0.0
    for place, group in enumerate(groups):
        if not (own := probes(place)):
            continue
        #: (member, window)
        of_members = np.array([gains.members.get(one.name, np.ones(len(windows))) for one in own])
        if config.spectrum.excess == "measure":
            compared.append(Compared.of(place, group, own, of_members))
        given = np.array([[t.weights.sum() if t else 0 for t in one.tracks] for one in own])
        weights = np.sum(given * power(of_members), axis=1)
        losses[place] = _group_loss(group, own, of_members, weights, windows)
        # A group's weight in the estimate goes as the square of its members'.
        weights *= weights.sum()
        shares |= {one.name: weight for one, weight in zip(own, weights, strict=True)}
        signs += signs_of(own, weights)
        kept += power(np.sum(given * of_members, axis=0)).sum()
        plain += np.sum(given.sum(axis=0) ** 2)
    total = sum(shares.values())
    choices, unit = choose_models(groups, probes, config), np.ones(len(windows), complex)
    excess = find_excess(compared)
    return Response(
        corrections={
            name: Correction(
                windows,
                gains.members.get(name, unit),
                choices.get(name, Choices()),
                excess.get(name),
            )
            for name in gains.members | choices | excess
        },
        losses=losses,
        shares={name: float(weight / total) for name, weight in shares.items()},
        feeds=gains.feeds,
        gain_loss=max(0.0, float(1 - kept / plain)) if plain else 0.0,
        scale_error=gains.scale_error,
        signs=signs,
        excess=map_excess(compared, excess, groups[0].freq_Hz) if excess else None,
    )


def _group_loss(
    group: Group, probes: Sequence[Probe], gains: Complex, weights: np.ndarray, windows: Windows
) -> GroupLoss:
    def lost(amplitudes: ArrayLike, weights: np.ndarray = weights) -> float:
        return float(1 - np.average(np.asarray(amplitudes), weights=weights) ** 2)

    known = np.array([one.jitter is not None for one in probes])
    steady = np.sqrt([1 - (one.jitter or 0) for one in probes])
    return GroupLoss(
        non_redundancy=_decoherence(group, probes, gains * steady[:, None], windows),
        phase_errors=lost(steady, weights * known) if weights @ known > weights.sum() / 2 else None,
        averaging=lost([(1 - one.averaging) ** 0.5 for one in probes]),
        inpainting=lost([one.stack_amplitude for one in probes]),
        predicted=group.decorrelation,
    )


def _decoherence(
    group: Group, probes: Sequence[Probe], gains: Complex, windows: Windows
) -> float | None:
    """Return the share of the foregrounds' power that cancels when the members are added."""
    differing = total = count = 0.0
    for number, window in enumerate(windows):
        tracks = {at: track for at, one in enumerate(probes) if (track := one.tracks[number])}
        for places in overlapping(tracks):
            comparison = Comparison(group, window, [tracks[at] for at in places])
            theirs, whole = comparison.decoherence(gains[places, number])
            differing, total, count = differing + theirs, total + whole, count + len(places)
    if not count:
        return 0.0
    return float(np.clip(differing / total, 0, 1)) if total > BRIGHT * count else None
