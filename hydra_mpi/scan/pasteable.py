"""The results of a scan as a `systematics` section of the config."""

from typing import Any

import yaml

from hydra_mpi.build.systematics.proposal import propose
from hydra_mpi.build.systematics.search import Search
from hydra_mpi.config.systematics import BaselineModes, ModeSettings, SystematicsSettings
from hydra_mpi.data.baseline import Key
from hydra_mpi.scan.antennas import AntennaReflection, Sighting, common_modes


def settings_for(
    results: dict[Key, Search], antennas: list[AntennaReflection]
) -> SystematicsSettings:
    """Model each detection once: for all baselines, for an antenna's, or for its own."""
    common = common_modes(results)
    claimed = {sighting for reflection in antennas for sighting in reflection.sightings}
    crosses = {key: result for key, result in results.items() if key.ant1 != key.ant2}
    several_pols = len({key.pol for key in crosses}) > 1
    entries = []
    for key, result in crosses.items():
        own = [
            d
            for d in result.detections
            if d.index not in common and Sighting(key, d) not in claimed
        ]
        if own:
            pol = key.pol if several_pols else None
            entries.append(BaselineModes(antennas=key[:2], pol=pol, **dict(propose(own, key))))
    shared = ModeSettings(modes=sorted(common), reflections=[a.setting for a in antennas])
    if len(crosses) == 1 and entries:
        (only,) = entries
        return SystematicsSettings(
            modes=shared.modes + only.modes,
            reflections=shared.reflections + only.reflections,
            boxes=only.boxes,
        )
    return SystematicsSettings(**dict(shared), baselines=entries)


def config_text(settings: SystematicsSettings, results: dict[Key, Search]) -> str:
    """Return YAML with one entry a line."""
    values = settings.model_dump(mode="json", exclude_defaults=True)
    if not values:
        return "systematics: {}\n"
    lines = ["systematics:"]
    if any(d.ambiguous for result in results.values() for d in result.detections):
        lines.append(
            "  # Modes at the foregrounds' delays are ambiguous: others would fit as well."
        )
    for name, entries in values.items():
        if name == "modes":
            lines.append(f"  modes: {_one_line(entries)}")
        else:
            lines += [f"  {name}:", *(f"    - {_one_line(entry)}" for entry in entries)]
    return "\n".join(lines) + "\n"


def _one_line(value: Any) -> str:
    if isinstance(value, dict):  # Whose it is comes first.
        value = dict(
            sorted(value.items(), key=lambda i: i[0] not in ("antenna", "antennas", "pol"))
        )
    return yaml.safe_dump(value, default_flow_style=True, sort_keys=False, width=2**30).strip()
