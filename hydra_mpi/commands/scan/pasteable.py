"""The results of a scan as a `systematics` section of the config."""

from hydra_mpi.config.systematics import (
    BaselineModes,
    CouplingSettings,
    ModeSettings,
    SystematicsSettings,
)
from hydra_mpi.config.text import MAX_BYTES
from hydra_mpi.data.baseline import Key
from hydra_mpi.search.antennas import AntennaReflection, Sighting, common_modes
from hydra_mpi.search.coupling import Coupling
from hydra_mpi.search.crosstalk import common_crosstalk, is_modelled, merged
from hydra_mpi.search.economy import is_cheaper_to_weigh
from hydra_mpi.search.proposal import one_line, propose
from hydra_mpi.search.search import Search

#: The rest of what a config may hold, in bytes and in values, is left for the user's settings.
MOST_BYTES = MAX_BYTES // 8


def settings_for(
    results: dict[Key, Search], antennas: list[AntennaReflection], coupling: Coupling | None = None
) -> SystematicsSettings:
    """Return the cheapest model that works."""
    settings = _modes_for(results, antennas)
    if coupling:
        fitted = CouplingSettings(tail_ns=coupling.tail_ns)
        return settings.model_copy(update={"coupling": fitted})
    weighed = settings.follows_autos and is_cheaper_to_weigh(one.price for one in results.values())
    return settings.model_copy(update={"weigh_crosstalk": weighed})


def _modes_for(
    results: dict[Key, Search], antennas: list[AntennaReflection]
) -> SystematicsSettings:
    """Model each detection once: for all baselines, for an antenna's, or for its own."""
    common = common_modes(results)
    claimed = {sighting for reflection in antennas for sighting in reflection.sightings}
    crosses = {key: result for key, result in results.items() if key.ant1 != key.ant2}
    several_pols = len({key.pol for key in crosses}) > 1
    crosstalk = common_crosstalk(results)
    entries = []
    for key, result in crosses.items():
        own = [
            d
            for d in result.detections
            if d.index not in common and Sighting(key, d) not in claimed
        ]
        features = [one for one in result.systematics if not is_modelled(one, crosstalk)]
        if own or features:
            pol = key.pol if several_pols else None
            modes = dict(propose(own, key, features))
            modes["crosstalk"] = merged(modes["crosstalk"])
            entries.append(BaselineModes(antennas=key[:2], pol=pol, **modes))
    shared = ModeSettings(
        modes=sorted(common), reflections=[a.setting for a in antennas], crosstalk=crosstalk
    )
    if len(crosses) == 1 and entries:
        (only,) = entries
        return SystematicsSettings(
            modes=shared.modes + only.modes,
            reflections=shared.reflections + only.reflections,
            boxes=only.boxes,
            crosstalk=only.crosstalk,
        )
    return SystematicsSettings(**dict(shared), baselines=entries)


def config_text(
    settings: SystematicsSettings, results: dict[Key, Search], bin_width_ns: float | None = None
) -> str:
    """Return YAML with one entry a line."""
    lines = _lines(settings)
    if sum(map(len, lines)) > MOST_BYTES:
        lines = _lines(SystematicsSettings(**dict(settings) | {"baselines": [], "find": True}))
        lines.append(
            f"  # {len(settings.baselines):,} baselines have systematics of their own: too many to "
            "list. `find` searches each again."
        )
    if any(d.ambiguous for result in results.values() for d in result.detections):
        lines.append(
            "  # Modes at the foregrounds' delays are ambiguous: others would fit as well."
        )
    if bin_width_ns:
        lines += [
            "# Delay bins for `run`. If this file has an `eor` section of its own, that is used.",
            f"<<: {one_line({'eor': {'bin_width_ns': bin_width_ns}})}",
        ]
    return "\n".join(lines) + "\n"


def _lines(settings: SystematicsSettings) -> list[str]:
    values = settings.model_dump(mode="json", exclude_defaults=True)
    lines = ["systematics:" if values else "systematics: {}"]
    for name, entries in values.items():
        if name == "find":
            lines.append("  find: true")
        elif name == "weigh_crosstalk":
            lines.append("  weigh_crosstalk: true  # `spectrum` leaves it to the weights.")
        elif name == "coupling":
            lines.append(f"  coupling: {one_line(entries)}")
        elif name == "modes":
            lines.append(f"  modes: {one_line(entries)}")
        else:
            lines += [f"  {name}:", *(f"    - {one_line(entry)}" for entry in entries)]
    return lines
