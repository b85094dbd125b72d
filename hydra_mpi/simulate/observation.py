"""Put the sky, the systematics, the noise and the flags together, in memory."""

from enum import IntEnum

import numpy as np
from numpy.random import Generator

from hydra_mpi.data.baseline import Baseline, Key
from hydra_mpi.errors import InputError
from hydra_mpi.numerics import Complex, Mask, Real
from hydra_mpi.simulate.eor import complex_normal, independent_eor, physical_eor, spectrum
from hydra_mpi.simulate.instrument import Instrument, Pair
from hydra_mpi.simulate.settings import SimulationSettings
from hydra_mpi.simulate.sources import foregrounds
from hydra_mpi.simulate.truth import Truth, injected

POL = "pI"


class _Part(IntEnum):
    """Each part has its own random stream, so that changing one leaves the others as they were."""

    EOR = 0
    SOURCES = 1
    NOISE = 2
    FLAGS = 3


def _stream(
    settings: SimulationSettings, part: _Part, pair: tuple[int, ...] = (), night: int = 0
) -> Generator:
    key = (part, *pair, night) if night else (part, *pair)
    return np.random.default_rng(np.random.SeedSequence(settings.seed, spawn_key=key))


def make_baselines(settings: SimulationSettings) -> list[tuple[Baseline, Truth]]:
    """Return the first night's cross-correlations with their truths, in the order of their keys."""
    instrument = Instrument.of(settings)
    _check_reflections(settings, instrument)
    # Redundant baselines see the same sky, so it is computed once for each distinct vector.
    vectors_m = np.array([instrument.uvw_m(pair) for pair in instrument.pairs])
    _, first, groups = np.unique(vectors_m.round(6), axis=0, return_index=True, return_inverse=True)
    physical = settings.eor.sky == "physical"
    if physical:
        eors, bandpowers = physical_eor(
            settings.eor, instrument, vectors_m[first], _stream(settings, _Part.EOR)
        )
    sources = foregrounds(
        settings.foregrounds, instrument, vectors_m[first], _stream(settings, _Part.SOURCES)
    )
    common_gain = _mode_gain(settings, instrument.shape)

    observed = []
    for pair, group in zip(instrument.pairs, groups.ravel(), strict=True):
        if physical:
            eor, bandpower = eors[group], bandpowers[group]
        else:
            eor = independent_eor(
                settings.eor, instrument.shape, _stream(settings, _Part.EOR, pair)
            )
            bandpower = spectrum(settings.eor, settings.band.channels)
        gain = common_gain * _reflection_gain(settings, instrument, pair)
        systematics, reflections = injected(settings, Key(*pair, POL))
        truth = Truth(
            eor, sources[group], gain, systematics, bandpower, settings.noise.variance, reflections
        )
        vis = gain * (eor + sources[group])
        observed.append((_measure(settings, instrument, pair, vis), truth))
    return observed


def observe_again(settings: SimulationSettings, truths: list[Truth], night: int) -> list[Baseline]:
    """Return the same sky at the same LSTs, with the noise and flags of a night from 0."""
    instrument = Instrument.of(settings)
    baselines = []
    for pair, truth in zip(instrument.pairs, truths, strict=True):
        assert truth.gain is not None
        vis = truth.gain * (truth.eor + truth.foreground)
        baselines.append(_measure(settings, instrument, pair, vis, night))
    return baselines


def autocorrelation(
    settings: SimulationSettings, instrument: Instrument, antenna: int, night: int = 0
) -> Real:
    """Return (time, channel) power at the level for which the radiometer equation holds."""
    pair = (antenna, antenna)
    samples = settings.times.step_s * 1e3 * settings.band.spacing_kHz
    ripple = _reflection_gain(settings, instrument, pair).real
    noise = _stream(settings, _Part.NOISE, pair, night).standard_normal(instrument.shape)
    return np.sqrt(settings.noise.variance) * (np.sqrt(samples) * ripple + noise)


def _measure(
    settings: SimulationSettings, instrument: Instrument, pair: Pair, vis: Complex, night: int = 0
) -> Baseline:
    variance = settings.noise.variance
    noise = np.sqrt(variance) * complex_normal(
        _stream(settings, _Part.NOISE, pair, night), vis.shape
    )
    flags = _flags(settings, instrument, pair, night)
    return Baseline(
        key=Key(*pair, POL),
        freq_Hz=instrument.freq_Hz,
        time_s=instrument.time_s,
        uvw_m=instrument.uvw_m(pair),
        latitude_deg=settings.array.latitude_deg,
        dish_diameter_m=settings.array.dish_diameter_m,
        vis_units="Jy",
        vis=np.where(flags, 0, vis + noise),
        weights=np.where(flags, 0, 1 / variance),
    )


def _flags(settings: SimulationSettings, instrument: Instrument, pair: Pair, night: int) -> Mask:
    rng = _stream(settings, _Part.FLAGS, pair, night)
    flags = rng.random(instrument.shape) < settings.flags.fraction
    flags[:, settings.flags.channels] = True
    flags[settings.flags.times] = True
    return flags


def _check_reflections(settings: SimulationSettings, instrument: Instrument) -> None:
    count = len(instrument.positions_m)
    for reflection in settings.systematics.reflections:
        if reflection.antenna >= count:
            raise InputError(
                f"systematics.reflections: there is no antenna {reflection.antenna}."
                f" Give one from 0 to {count - 1}."
            )


def _reflection_gain(settings: SimulationSettings, instrument: Instrument, pair: Pair) -> Complex:
    """Return (channel,) `g_i conj(g_j)`."""
    gain = np.ones(settings.band.channels, complex)
    for one in settings.systematics.reflections:
        angle = 2e-9 * np.pi * instrument.freq_Hz * one.delay_ns + one.phase_rad
        for antenna, sign in zip(pair, (1, -1), strict=True):
            if antenna == one.antenna:
                gain *= 1 + one.amplitude * np.exp(1j * sign * angle)
    return gain


def _mode_gain(settings: SimulationSettings, shape: tuple[int, int]) -> Complex:
    """Return (time, channel) `1 + Σ b h`."""
    amplitudes = np.zeros(shape, complex)
    for mode in settings.systematics.modes:
        delay_index, rate_index = mode.index
        amplitudes[rate_index % shape[0], delay_index % shape[1]] += complex(*mode.amplitude)
    return 1 + np.fft.ifft2(amplitudes, norm="ortho")
