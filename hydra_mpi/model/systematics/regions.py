"""Settings → the regions of delay and fringe rate that one baseline models."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from hydra_mpi.config.systematics import Box, ModeSettings, Reflection, SystematicsSettings
from hydra_mpi.data.baseline import Key
from hydra_mpi.errors import InputError
from hydra_mpi.model.systematics.grid import Axis


@dataclass(frozen=True)
class Region:
    """A point or a rectangle, as centres and full widths in FFT bins."""

    kind: Literal["mode", "reflection", "box"]
    label: str
    delay: float
    fringe_rate: float = 0.0
    delay_width: float = 0.0
    fringe_rate_width: float = 0.0
    #: The antenna that a reflection is in.
    antenna: int | None = None
    #: A reflection's amplitude, if it was measured elsewhere.
    amplitude: float | None = None

    def covers(self, delay: float, fringe_rate: float) -> bool:
        return (
            abs(delay - self.delay) <= self.delay_width / 2 + 1e-9
            and abs(fringe_rate - self.fringe_rate) <= self.fringe_rate_width / 2 + 1e-9
        )

    @property
    def place(self) -> tuple[object, ...]:
        return self.kind, self.delay, self.fringe_rate, self.delay_width, self.fringe_rate_width


def listed_regions(
    key: Key, times: Axis, channels: Axis, settings: SystematicsSettings
) -> list[Region]:
    """Return the index modes, then the reflections, then the boxes, each in the config's order."""
    regions = regions_of(settings, key, times, channels)
    for entry in settings.by_antennas.get(frozenset(key[:2]), []):
        if entry.pol is None or entry.pol.lower() == key.pol.lower():
            sign = 1 if entry.antennas == key[:2] else -1
            regions += regions_of(entry, key, times, channels, sign, "systematics.baselines")
    return arranged(regions)


def arranged(regions: list[Region]) -> list[Region]:
    """Order regions by kind, and keep the first of any that coincide.

    Those with an amplitude come last, so that its prior takes no freedom from the others.
    """
    kinds = "mode", "reflection", "box"
    distinct: dict[tuple[object, ...], Region] = {}
    for region in sorted(regions, key=lambda r: (r.amplitude is not None, kinds.index(r.kind))):
        distinct.setdefault(region.place, region)
    return list(distinct.values())


def regions_of(
    listed: ModeSettings,
    key: Key,
    times: Axis,
    channels: Axis,
    sign: int = 1,
    section: str = "systematics",
) -> list[Region]:
    """Convert one list of modes. `sign` is -1 if it was written for the reversed baseline."""
    regions = list(_index_modes(listed.modes, sign, times, channels, f"{section}.modes", key))
    for reflection in listed.reflections:
        regions += _reflection(reflection, channels, f"{section}.reflections", key)
    return regions + [_box(b, sign, times, channels, f"{section}.boxes", key) for b in listed.boxes]


def _index_modes(
    modes: list[tuple[int, int]], sign: int, times: Axis, channels: Axis, name: str, key: Key
) -> Iterator[Region]:
    seen: dict[tuple[int, int], list[int]] = {}
    most_n, most_m = channels.length // 2, times.length // 2
    for n, m in modes:
        if abs(n) > most_n or abs(m) > most_m:
            raise InputError(
                f"{name}: [{n}, {m}] is beyond the grid of baseline {key}, whose "
                f"{channels.length} channels and {times.length} time steps allow delay indices "
                f"within ±{most_n} and fringe-rate indices within ±{most_m}. Indices are signed: "
                "use negative ones for the upper half of an FFT."
            )
        twin = seen.setdefault((n % channels.length, m % times.length), [n, m])
        if twin != [n, m]:
            raise InputError(
                f"{name}: {twin} and [{n}, {m}] are the same mode on the grid of baseline {key}. "
                "Remove one."
            )
        yield Region("mode", f"mode ({sign * n}, {sign * m})", sign * n, sign * m)


def _reflection(reflection: Reflection, channels: Axis, name: str, key: Key) -> Iterator[Region]:
    width_ns = channels.bin if reflection.width_ns is None else reflection.width_ns
    for sign, antenna in ((1, key.ant1), (-1, key.ant2)):
        if reflection.antenna not in (None, antenna):
            continue
        if abs(reflection.delay_ns) > channels.nyquist or width_ns > 2 * channels.nyquist:
            raise InputError(
                f"{name}: a delay of {reflection.delay_ns:g} ns with a width of {width_ns:g} ns is "
                f"beyond the ±{channels.nyquist:.0f} ns that the channels of baseline {key} "
                "resolve. Give both in ns, within that range."
            )
        delay_ns = sign * (
            reflection.delay_ns if reflection.antenna is not None else abs(reflection.delay_ns)
        )
        yield Region(
            "reflection",
            f"reflection {delay_ns:+.1f} ns",
            delay_ns / channels.bin,
            delay_width=width_ns / channels.bin,
            antenna=antenna,
            amplitude=reflection.amplitude,
        )


def _box(box: Box, sign: int, times: Axis, channels: Axis, name: str, key: Key) -> Region:
    def clipped(limits: tuple[float, float], axis: Axis, field: str) -> tuple[float, float]:
        if axis.length == 1:  # One time cannot tell fringe rates apart.
            return 0.0, 0.0
        low, high = max(limits[0], -axis.nyquist), min(limits[1], axis.nyquist)
        if low > high:
            raise InputError(
                f"{name}: {field} {list(limits)} lies outside the ±{axis.nyquist:.4g} that "
                f"baseline {key} resolves. Move the box, or check its units."
            )
        return sign * (low + high) / 2 / axis.bin, (high - low) / axis.bin

    delay, delay_width = clipped(box.delay_ns, channels, "delay_ns")
    rate, rate_width = clipped(box.fringe_rate_mHz, times, "fringe_rate_mHz")
    label = f"box {delay * channels.bin:+.0f} ns {rate * times.bin:+.2f} mHz"
    return Region("box", label, delay, rate, delay_width, rate_width)
