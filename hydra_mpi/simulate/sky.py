"""What the antennas see before any electronics: the EoR, the foregrounds and the total power."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.interpolate import PchipInterpolator

from hydra_mpi.numerics import Complex, Real, power
from hydra_mpi.simulate import eor
from hydra_mpi.simulate.diffuse import diffuse_field, total_power
from hydra_mpi.simulate.dishes import Dishes
from hydra_mpi.simulate.instrument import Instrument
from hydra_mpi.simulate.rings import Field, drift, ring_pixels
from hydra_mpi.simulate.settings import SimulationSettings
from hydra_mpi.simulate.sources import foregrounds
from hydra_mpi.simulate.streams import Stream


@dataclass(frozen=True)
class Sky:
    #: (time, channel) for each pair, as is the next. Redundant pairs share one array.
    eor: list[Complex]
    foreground: list[Complex]
    #: (delay,) for each pair: the mean over all skies, if its dishes were as the settings state.
    bandpower: list[Real]
    #: (time, channel) every antenna's autocorrelation, over its level.
    autos: Real
    dishes: Dishes | None


def make_sky(settings: SimulationSettings, instrument: Instrument) -> Sky:
    seed, pairs = settings.seed, instrument.pairs
    # Redundant baselines see the same sky, so it is computed once for each distinct vector.
    vectors_m = np.array([instrument.uvw_m(pair) for pair in pairs])
    _, first, groups = np.unique(vectors_m.round(6), axis=0, return_index=True, return_inverse=True)
    uvw_m, groups = vectors_m[first], groups.ravel()
    dishes = None
    if settings.dishes.differ:
        dishes = Dishes.draw(settings.dishes, instrument, Stream.DISHES.of(seed))
    rows = range(len(pairs)) if dishes else groups

    fields, bandpowers = _fields(settings, instrument, uvw_m, dishes)
    bright = foregrounds(settings.foregrounds, instrument, uvw_m, Stream.SOURCES.of(seed), dishes)
    if "diffuse" in fields:
        bright += fields["diffuse"]
    if "eor" in fields:
        eors = [fields["eor"][row] for row in rows]
    else:
        streams = (Stream.EOR.of(seed, pair) for pair in pairs)
        eors = [eor.independent_eor(settings.eor, instrument.shape, rng) for rng in streams]
    return Sky(
        eors,
        [bright[row] for row in rows],
        [bandpowers[group] for group in groups],
        _autos(settings, instrument),
        dishes,
    )


def _fields(
    settings: SimulationSettings, instrument: Instrument, uvw_m: Real, dishes: Dishes | None
) -> tuple[dict[str, Complex], Real]:
    """Return the visibilities of each field on the sphere, and the (vector, delay) band powers.

    The ideal baselines set each field's scale, so that errors of the dishes leave the sky alone.
    """
    channels = settings.band.channels
    bandpowers = np.tile(eor.spectrum(settings.eor, channels), (len(uvw_m), 1))
    if settings.eor.sky != "physical" and not settings.foregrounds.diffuse_power:
        return {}, bandpowers
    pixels = ring_pixels(instrument, uvw_m, eor.TOO_LONG)
    colour = eor.colour_of(settings.eor, channels)
    fields = _draw_fields(settings, instrument, colour, pixels)
    ideal = eor.Overlaps(instrument, uvw_m)
    seen = drift([*fields.values()], ideal, len(uvw_m), instrument, pixels)

    scales = []
    if "eor" in fields:
        scales.append(ideal.scale / pixels)
        bandpowers = ideal.bandpower(colour)
    if "diffuse" in fields:
        length_m = np.linalg.norm(uvw_m, axis=1).round(6)
        shortest = seen[-1][length_m == length_m.min()]
        scales.append(np.sqrt(settings.foregrounds.diffuse_power / power(shortest).mean()))
    if dishes:
        fields = _draw_fields(settings, instrument, colour, pixels)
        count = len(instrument.pairs)
        seen = drift([*fields.values()], dishes.responses, count, instrument, pixels)
    named = zip(fields, seen, scales, strict=True)
    return {name: vis * scale for name, vis, scale in named}, bandpowers


def _draw_fields(
    settings: SimulationSettings, instrument: Instrument, colour: Real, pixels: int
) -> dict[str, Field]:
    fields: dict[str, Field] = {}
    if settings.eor.sky == "physical":
        fields["eor"] = partial(eor.eor_field, colour, Stream.EOR.of(settings.seed))
    if settings.foregrounds.diffuse_power:
        rng = Stream.DIFFUSE.of(settings.seed)
        fields["diffuse"] = diffuse_field(instrument.freq_Hz, pixels, rng)
    return fields


def _autos(settings: SimulationSettings, instrument: Instrument) -> Real:
    autos, freq_Hz, times = settings.autos, instrument.freq_Hz, settings.times.count
    level = np.ones(instrument.shape) * (freq_Hz / freq_Hz[0]) ** autos.spectral_index
    if autos.variation and times > 1:
        change = total_power(instrument, Stream.DIFFUSE.of(settings.seed)) - 1
        level *= 1 + autos.variation * change / np.ptp(change, axis=0).max()
    if autos.profile:
        knots = autos.profile * 2 if len(autos.profile) == 1 else autos.profile
        curve = PchipInterpolator(np.linspace(0, 1, len(knots)), knots)
        level *= curve(np.linspace(0, 1, times))[:, None]
    return level
