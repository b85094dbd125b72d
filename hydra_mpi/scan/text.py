"""What a scan prints."""

from hydra_mpi.build.systematics.search import Detection, Search
from hydra_mpi.data.baseline import Key
from hydra_mpi.run.words import counted
from hydra_mpi.scan.antennas import AntennaReflection

#: Longer lists are cut; the files hold them whole.
MOST_LINES = 40


def strength(result: Search) -> float:
    return max((detection.significance for detection in result.detections), default=0.0)


def report_lines(
    results: dict[Key, Search], antennas: list[AntennaReflection], config: str
) -> list[str]:
    searched = [key for key, result in results.items() if not result.obstacle]
    autos = sum(key.ant1 == key.ant2 for key in searched)
    found = [key for key in searched if results[key].detections]
    lines = [
        f"Searched {counted(len(searched) - autos, 'baseline')} and "
        f"{counted(autos, 'autocorrelation')}. "
        + (f"Systematics stand out in {len(found):,}." if found else "Nothing stands out.")
    ]
    if found:
        found.sort(key=lambda key: -strength(results[key]))
        lines += ["", *_table([(key, d) for key in found for d in results[key].detections])]
    else:
        lines.append("Look at the maps too: a feature over many delays can escape the search.")
    if antennas:
        lines += ["", *_cut([_antenna_line(reflection) for reflection in antennas])]
    if notes := _notes(results):
        lines += ["", *_cut(notes)]
    if found and config.count("\n") <= MOST_LINES:
        lines += ["", "Paste this into the config:", "", config]
    return lines


def _table(found: list[tuple[Key, Detection]]) -> list[str]:
    rows = [("baseline", "delay (ns)", "fringe rate (mHz)", "amplitude", "significance", "")]
    for key, d in found:
        kind = f"mode {list(d.index)}" if d.index else "reflection" if d.steady else "box"
        rows.append(
            (
                str(key),
                _measured(d.delay_ns, d.delay_std_ns, "+.1f"),
                _measured(d.fringe_rate_mHz, d.fringe_rate_std_mHz, ".3f"),
                f"{d.amplitude:.2e}",
                f"{d.significance:.1f}",
                kind + ", ambiguous" * d.ambiguous,
            )
        )
    widths = [max(map(len, column)) for column in zip(*rows[: MOST_LINES + 1], strict=True)]
    return _cut(["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows])


def _antenna_line(reflection: AntennaReflection) -> str:
    where = ["its autocorrelation"] * any(s.in_auto for s in reflection.sightings)
    if reflection.baselines:
        where.append(f"{reflection.baselines} of its {counted(reflection.searched, 'baseline')}")
    peak = reflection.strongest
    return (
        f"Antenna {reflection.antenna} has a reflection at {reflection.delay_ns:.1f} ns, of "
        f"amplitude {peak.amplitude:.1e} (significance {peak.significance:.0f}), seen in "
        f"{' and '.join(where)}."
    )


def _notes(results: dict[Key, Search]) -> list[str]:
    whose: dict[str, list[Key]] = {}
    for key, result in results.items():
        for notice in result.notices():
            whose.setdefault(notice.text, []).append(key)
    return [
        f"Note for {keys[0]}{f' and {len(keys) - 1:,} more' * (len(keys) > 1)}: {notice}"
        for notice, keys in whose.items()
    ]


def _measured(value: float, std: float, style: str) -> str:
    return f"{value + 0.0:{style}}" + (f" ± {std:.2g}" if std else "")


def _cut(lines: list[str]) -> list[str]:
    more = len(lines) - MOST_LINES
    return [*lines[:MOST_LINES], f"... and {more:,} more."] if more > 1 else lines
