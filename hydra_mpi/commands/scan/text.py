"""What a scan prints."""

from hydra_mpi.config.systematics import CrosstalkRange
from hydra_mpi.data.baseline import Key
from hydra_mpi.notices import Notice
from hydra_mpi.search.antennas import AntennaReflection
from hydra_mpi.search.coupling import Coupling
from hydra_mpi.search.crosstalk import common_crosstalk, is_modelled
from hydra_mpi.search.features import Feature
from hydra_mpi.search.search import Search
from hydra_mpi.search.tone_search import Detection
from hydra_mpi.workflow.words import counted

#: Longer lists are cut; the files hold them whole.
MOST_LINES = 40
WEIGHED = (
    "On so short a track, templates of cross-talk would take most of the sky at its delays and "
    "beside them. So `spectrum` will give it less weight instead, and only `run` will fit it."
)


def report_lines(
    results: dict[Key, Search],
    antennas: list[AntennaReflection],
    config: str,
    coupling: Coupling | None = None,
    weighed: bool = False,
) -> list[str]:
    searched = [key for key, result in results.items() if not result.obstacle]
    autos = sum(key.ant1 == key.ant2 for key in searched)
    found = [key for key in searched if results[key].significance]
    lines = [
        f"Searched {counted(len(searched) - autos, 'baseline')} and "
        f"{counted(autos, 'autocorrelation')}. "
        + (
            f"Systematics stand out in {len(found):,} of these {len(searched):,}."
            if found
            else f"Nothing stands out{' but the coupling' * bool(coupling)}."
        )
    ]
    lines += [_coupling_line(coupling)] if coupling else []
    found.sort(key=lambda key: (key.ant1 == key.ant2, -results[key].significance))
    crosstalk = common_crosstalk(results)
    for part in (
        _table([(key, results[key]) for key in found]),
        [_antenna_line(reflection) for reflection in antennas],
        [_crosstalk_line(one, results) for one in crosstalk] + [WEIGHED] * weighed,
        _doubts(results, crosstalk) + _notes(results),
    ):
        if part:
            lines += ["", *_cut(part)]
    if (found or coupling) and config.count("\n") <= MOST_LINES:
        lines += ["", "Give systematics.yaml as the config, or paste it into yours:", "", config]
    return lines


def _table(found: list[tuple[Key, Search]]) -> list[str]:
    rows = [("baseline", "delay (ns)", "fringe rate (mHz)", "amplitude", "significance", "")]
    for key, result in found:
        every: list[Detection | Feature] = [*result.detections, *result.systematics]
        for one in sorted(every, key=lambda one: one.delay_ns):
            delay, rate, kind = _tone(one) if isinstance(one, Detection) else _feature(one)
            name = f"{key}" + f" on {one.night}" * (one.night is not None)
            rows.append(
                (name, delay, rate, f"{one.amplitude:.2e}", f"{one.significance:.1f}", kind)
            )
    widths = [max(map(len, column)) for column in zip(*rows[: MOST_LINES + 1], strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows] if found else []


def _tone(tone: Detection) -> tuple[str, str, str]:
    kind = f"mode {list(tone.index)}" if tone.index else "reflection" if tone.steady else "box"
    return (
        _measured(tone.delay_ns, tone.delay_std_ns, "+.1f"),
        _measured(tone.fringe_rate_mHz, tone.fringe_rate_std_mHz, ".3f"),
        kind + " or cross-talk" * tone.may_be_crosstalk + ", ambiguous" * tone.ambiguous,
    )


def _feature(one: Feature) -> tuple[str, str, str]:
    ends = f" ({one.low_ns:+.0f} to {one.high_ns:+.0f})" * (not one.narrow)
    rate = "0.000" if one.steady else "{:.3f} to {:.3f}".format(*one.fringe_rate_mHz)
    kinds = {"crosstalk": "cross-talk", "either": "cross-talk or reflection"}
    kind = kinds.get(one.cause, "reflection" if one.steady else "box")
    return f"{one.delay_ns:+.0f}{ends}", rate, kind


def _coupling_line(coupling: Coupling) -> str:
    return (
        f"The antennas are coupled: {coupling.seen} of the {coupling.tested} short baselines that "
        f"were tested hold a copy of their autocorrelations, at {coupling.amplitude:,.1f} times a "
        f"sample's noise and for {coupling.tail_ns:.0f} ns after the light-travel time. Nothing "
        f"else is listed within ±{coupling.reach_ns:.0f} ns, which the coupling can reach."
    )


def _antenna_line(reflection: AntennaReflection) -> str:
    where = ["its autocorrelation"] * any(s.in_auto for s in reflection.sightings)
    if reflection.baselines:
        where.append(f"{reflection.baselines} of its {counted(reflection.searched, 'baseline')}")
    peak = reflection.strongest
    return (
        f"Antenna {reflection.antenna} has a reflection at {reflection.delay_ns:.1f} ns, of "
        f"amplitude {reflection.auto_amplitude or peak.amplitude:.1e} (significance "
        f"{peak.significance:.0f}), seen in {' and '.join(where)}."
    )


def _crosstalk_line(common: CrosstalkRange, results: dict[Key, Search]) -> str:
    low, high = common.delay_ns
    seen = sum(
        any(one.additive and low <= one.delay_ns <= high for one in result.systematics)
        for result in results.values()
    )
    return (
        f"Cross-talk from {low:+.0f} to {high:+.0f} ns is seen in {counted(seen, 'baseline')}, "
        "and is modelled on all."
    )


def _doubts(results: dict[Key, Search], crosstalk: list[CrosstalkRange]) -> list[str]:
    """Say what the data cannot tell."""
    either = [
        key
        for key, result in results.items()
        if any(one.cause == "either" for one in result.features)
        or any(one.may_be_crosstalk for one in result.detections)
    ]
    sky = {
        key: found
        for key, result in results.items()
        if (
            found := [
                f for f in result.features if f.cause == "sky" and not is_modelled(f, crosstalk)
            ]
        )
    }
    lines = []
    if either:
        lines.append(
            f"Note for {_some(either)}: These data cannot tell a reflection from cross-talk, since "
            "the foregrounds change too little in them. Either model fits; more LST would decide."
        )
    if sky:
        lines.append(
            f"Note for {_some([*sky])}: There is excess power, as near "
            f"{next(iter(sky.values()))[0].delay_ns:+.0f} ns, that a sky could give. It is not "
            "modelled."
        )
    return lines


def _notes(results: dict[Key, Search]) -> list[str]:
    """Give each kind of notice once, in the words of the first baseline that has it."""
    whose: dict[str, dict[Key, Notice]] = {}
    for key, result in results.items():
        for notice in (*result.warnings, *result.notices()):
            kind = notice.kind if notice.severity else notice.text
            whose.setdefault(kind, {}).setdefault(key, notice)
    firsts = [([*each], next(iter(each.values()))) for each in whose.values()]
    return [
        f"{'Warning' if notice.severity else 'Note'} for {_some(keys)}: {notice.text}"
        for keys, notice in firsts
    ]


def _some(keys: list[Key]) -> str:
    return f"{keys[0]}" + f" and {len(keys) - 1:,} more" * (len(keys) > 1)


def _measured(value: float, std: float, style: str) -> str:
    return f"{value + 0.0:{style}}" + (f" ± {std:.2g}" if std else "")


def _cut(lines: list[str]) -> list[str]:
    more = len(lines) - MOST_LINES
    return [*lines[:MOST_LINES], f"... and {more:,} more."] if more > 1 else lines
