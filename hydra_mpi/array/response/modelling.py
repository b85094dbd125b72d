"""What the whole array decides of each member's model: its foreground modes and reflections."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from hydra_mpi.array.reduce.foregrounds import count_modes, is_measured, smooth_modes
from hydra_mpi.array.reduce.group import Group
from hydra_mpi.array.reduce.prepare import Choices
from hydra_mpi.array.response.probe import Probe
from hydra_mpi.config import Config
from hydra_mpi.instrument.reflections import Ripple, Solution, fit_reflections

Probes = Callable[[int], Sequence[Probe]]


def choose_models(groups: Sequence[Group], probes: Probes, config: Config) -> dict[str, Choices]:
    """Return, by name, the choices of each member that has any."""
    names, powers = [], []
    for place in range(len(groups)):
        own = probes(place)
        names.append([one.name for one in own])
        powers.append(sum(one.foreground_power for one in own))
    choices: dict[str, Choices] = {}
    if is_measured(config.foregrounds):
        counts = count_modes(groups, powers, config.foregrounds)
        for of_group, count in zip(names, counts, strict=True):
            choices |= dict.fromkeys(of_group, Choices(count))
    if config.systematics.names_antennas:
        for name, solution in _reflections(groups, probes, config):
            choices[name] = choices.get(name, Choices())._replace(**solution._asdict())
    return choices


def _reflections(
    groups: Sequence[Group], probes: Probes, config: Config
) -> Iterator[tuple[str, Solution]]:
    """Each night has its own fit, since cables drift, and so that a new night changes no other."""
    seen: dict[tuple[int, str], dict[int, list[tuple[str, Ripple]]]] = defaultdict(
        lambda: defaultdict(list)
    )
    autos: dict[tuple[int, str], dict[int, np.ndarray]] = defaultdict(dict)
    for place, group in enumerate(groups):
        for one in probes(place):
            assert one.ripple is not None
            seen[one.night, group.pol][place].append((one.name, Ripple(one.antennas, *one.ripple)))
            for antenna, logarithm in one.autos.items():
                kept = autos[one.night, group.pol].setdefault(antenna, logarithm)
                if np.isfinite(logarithm).sum() > np.isfinite(kept).sum():
                    autos[one.night, group.pol][antenna] = logarithm
    for key, by_place in seen.items():
        given = [
            (smooth_modes(groups[place], config.foregrounds), [ripple for _, ripple in own])
            for place, own in by_place.items()
        ]
        entries, freq_Hz = config.systematics.reflections, groups[0].freq_Hz
        solved = fit_reflections(given, autos[key], entries, freq_Hz)
        for own, solutions in zip(by_place.values(), solved, strict=True):
            yield from ((name, each) for (name, _), each in zip(own, solutions, strict=True))
