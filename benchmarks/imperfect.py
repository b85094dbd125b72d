"""An array with faults, simulated with no code of `hydra_mpi`, to try to make a limit too low.

    nights, truth = observe(Array(eor=0.02), [amplitude_scatter(0.15), flipped(2)], seed=1)

Each fault has its own random stream, so the same call without it gives a control with the same
sky and noise. The noise of one sample has a variance of 1. Antennas are named by their index.

No analysis can know the array's overall scale, so faults that scatter every antenna's amplitude or
beam keep the mean over the antennas at 1.
"""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import lru_cache, wraps
from typing import Any, NamedTuple
from zlib import crc32

import numpy as np
from astropy.coordinates import EarthLocation
from astropy.utils import iers
from numpy.random import Generator
from pyuvdata import Telescope, UVData
from pyuvdata.utils import ECEF_from_ENU
from scipy.constants import speed_of_light

from benchmarks import drift

Layout = tuple[tuple[float, ...], ...]
SPACING_M = 14.6
FIRST_JD = 2458116.3


def _rows(values: Iterable) -> Layout:
    return tuple(tuple(map(float, row)) for row in values)


def hexagon() -> Layout:
    """Seven dishes, with number 3 at the centre. Redundant baselines point the same way."""
    cells = (-0.5, -1), (0.5, -1), (-1, 0), (0, 0), (1, 0), (-0.5, 1), (0.5, 1)
    return _rows(SPACING_M * np.array(cells) * [1, 3**0.5 / 2])


def with_outrigger() -> Layout:
    """The hexagon and antenna 7, none of whose baselines is redundant."""
    return (*hexagon(), (11.0, 33.0))


def grid(rows: int, columns: int) -> Layout:
    return _rows((SPACING_M * east, SPACING_M * north) for north, east in np.ndindex(rows, columns))


def scattered(antennas: int, seed: int = 0) -> Layout:
    """Dishes at random in a square. They do not touch, and no two baselines are within 2 m."""
    rng, (one, two) = np.random.default_rng(seed), np.triu_indices(antennas, 1)
    while True:
        positions = rng.uniform(0, 1.2 * SPACING_M * antennas**0.5, (antennas, 2))
        vectors = (positions[two] - positions[one]) @ [1, 1j]
        if abs(vectors).min() > SPACING_M:
            both = np.concatenate([vectors, -vectors])
            if np.sum(abs(both[:, None] - both) < 2) == both.size:
                return _rows(positions)


@dataclass(frozen=True)
class Array:
    """What is observed, and how. Each night's LSTs lie between those of the others."""

    #: East and north, as the files state them.
    layout: Layout = field(default_factory=hexagon)
    dish_m: float = 14.0
    nights: int = 2
    times: int = 48
    step_s: float = 100.0
    channels: int = 64
    #: The rms visibility, over the noise of one sample.
    foreground: float = 1000.0
    #: The band power, over the noise variance of one sample.
    eor: float = 0.02
    #: Each sample is a true average over this time, by default `step_s`.
    averaged_s: float | None = None
    #: The average follows the point that is at the zenith at its middle.
    fringe_stopped: bool = False
    #: Channels on either side that the faults see, and the files do not hold.
    margin: int = 0
    #: (antenna, 2) how far the antennas are from their stated places.
    moved_m: Layout | None = None
    #: (antenna,) the beams' relative widths, and (antenna, 2) their offsets.
    widths: tuple[float, ...] | None = None
    pointing_rad: Layout | None = None

    def view(self) -> drift.View:
        count = len(self.layout)
        beams = np.c_[self.widths or np.ones(count), self.pointing_rad or np.zeros((count, 2))]
        positions = np.add(self.layout, self.moved_m or 0)
        channels, span_s = self.channels + 2 * self.margin, (self.times + 1) * self.step_s
        return drift.View(_rows(positions), self.dish_m, _rows(beams), channels, span_s)


@dataclass
class Data:
    """What the faults change. Arrays are (night, time, baseline, channel) unless they say."""

    array: Array
    #: (night, time) sidereal position in the track, in seconds from its middle.
    time_s: np.ndarray
    #: (channel,)
    freq_Hz: np.ndarray
    #: A perfect model of the foregrounds.
    model: np.ndarray
    #: All but the noise.
    signal: np.ndarray
    noise: np.ndarray
    #: (night, time, antenna, channel) a baseline's noise variance is the product of its antennas'.
    power: np.ndarray
    flags: np.ndarray
    nsamples: np.ndarray
    #: What the files state.
    dish_m: float
    integration_s: float
    has_autos: bool = True
    #: The nights that a sample holds where none is missing.
    stacked: int = 1

    @property
    def antennas(self) -> int:
        return len(self.array.layout)

    @property
    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        return np.triu_indices(self.antennas, 1)

    @property
    def vectors_m(self) -> np.ndarray:
        """(baseline, 2) as stated."""
        one, two = np.array(self.array.layout)[list(self.pairs),]
        return two - one

    @property
    def autos(self) -> np.ndarray:
        """(night, time, antenna, channel) by the radiometer equation."""
        return self.power * np.sqrt(self.integration_s * drift.CHANNEL_HZ * self.stacked)

    def products(self, voltage: np.ndarray) -> np.ndarray:
        """Return `g_i g_j*` of anything that broadcasts to (night, time, antenna, channel)."""
        voltage, (one, two) = np.broadcast_to(voltage, self.power.shape), self.pairs
        return voltage[:, :, one] * voltage[:, :, two].conj()

    def only(self, antenna: int, value: complex, others: complex = 1) -> np.ndarray:
        """(antenna, 1)"""
        return np.where(np.arange(self.antennas) == antenna, value, others)[:, None]

    def scale_noise(self, voltage: np.ndarray) -> None:
        self.noise = self.noise * self.products(voltage)
        self.power = self.power * abs(voltage) ** 2

    def scale(self, gain: np.ndarray) -> None:
        """An error of calibration, which the noise and the autocorrelations share."""
        self.signal = self.signal * self.products(gain)
        self.scale_noise(gain)


class Stage(IntEnum):
    """Faults act in this order, however they are listed. The first change the `Array`."""

    ARRAY = 0
    RECEIVER = 1
    CALIBRATION = 2
    PROCESSING = 3
    #: In-painting would otherwise spread the interference that lies under the flags.
    FLAGGING = 4
    WRITING = 5


class Fault(NamedTuple):
    stage: Stage
    function: Callable
    args: tuple
    kwargs: dict[str, Any]

    def __repr__(self) -> str:
        given = [*map(repr, self.args), *(f"{key}={value}" for key, value in self.kwargs.items())]
        return f"{self.function.__name__}({', '.join(given)})"


def fault(stage: Stage) -> Callable[[Callable], Callable[..., Fault]]:
    """Make `function(target, rng, *settings)` into `function(*settings)`, which gives a `Fault`."""

    def decorate(function: Callable) -> Callable[..., Fault]:
        return wraps(function)(lambda *args, **kwargs: Fault(stage, function, args, kwargs))

    return decorate


class Observation(NamedTuple):
    nights: list[UVData]
    #: The EoR's band power, in every bin.
    truth: float


def observe(array: Array, faults: Iterable[Fault] = (), seed: int = 0) -> Observation:
    """Return a `UVData` for each night, and the truth."""
    steps, seen = [], Counter()
    for one in sorted(faults, key=lambda one: one.stage):
        name = one.function.__name__
        seen[name] += 1
        steps.append((one, np.random.default_rng([seed, crc32(name.encode()), seen[name]])))
    for one, rng in steps:
        if one.stage == Stage.ARRAY:
            array = one.function(array, rng, *one.args, **one.kwargs)
    data = _perfect(array, seed)
    for one, rng in steps:
        if one.stage != Stage.ARRAY:
            one.function(data, rng, *one.args, **one.kwargs)
    return Observation([_night(data, night) for night in range(array.nights)], array.eor)


def _normal(rng: Generator, shape: tuple[int, ...]) -> np.ndarray:
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / 2**0.5


def _perfect(array: Array, seed: int) -> Data:
    view, averaged_s = array.view(), array.averaged_s or array.step_s
    if averaged_s > array.step_s:
        raise ValueError("Samples cannot be averaged over more than the step between them.")
    steps = np.arange(array.times) + np.arange(array.nights)[:, None] / array.nights
    time_s = array.step_s * (steps - array.times / 2)
    model, eor = (_average(sky, array, time_s, averaged_s) for sky in drift.sky(view, seed))
    model = array.foreground * model
    return Data(
        array,
        time_s,
        view.freq_Hz,
        model,
        signal=model + array.eor**0.5 * eor,
        noise=_normal(np.random.default_rng([seed, 1]), model.shape),
        power=np.ones((*time_s.shape, len(array.layout), view.channels)),
        flags=np.zeros(model.shape, bool),
        nsamples=np.ones(model.shape),
        dish_m=array.dish_m,
        integration_s=averaged_s,
    )


def _average(sky: Callable, array: Array, time_s: np.ndarray, averaged_s: float) -> np.ndarray:
    one, two = np.array(array.layout)[list(np.triu_indices(len(array.layout), 1)),]
    total = 0
    for node, weight in zip(*np.polynomial.legendre.leggauss(6), strict=True):
        lag_s = node * averaged_s / 2
        centre = drift.direction(drift.RATE_RAD_S * lag_s, drift.LATITUDE_RAD)
        delay_s = array.fringe_stopped * (two - one) @ centre[:2] / speed_of_light
        stop = np.exp(-2j * np.pi * np.outer(delay_s, array.view().freq_Hz))
        total = total + weight / 2 * stop * sky(time_s + lag_s)
    return total


@lru_cache(maxsize=8)
def _blank(
    layout: Layout, latitude_rad: float, jd: tuple[float, ...], freq_Hz: tuple[float, ...]
) -> UVData:
    """Each time has the cross-correlations of `np.triu_indices`, and then the autocorrelations."""
    site, count = EarthLocation.from_geodetic(21.43, np.degrees(latitude_rad), 1050), len(layout)
    positions = ECEF_from_ENU(np.c_[layout, np.zeros(count)], center_loc=site)
    telescope = Telescope.new(
        name="imperfect",
        instrument="imperfect",
        location=site,
        antenna_positions=dict(enumerate(positions - [axis.value for axis in site.geocentric])),
        x_orientation="east",
        feeds=["x", "y"],
        mount_type="fixed",
        update_from_known=False,
    )
    pairs = np.r_[np.transpose(np.triu_indices(count, 1)), np.c_[:count, :count]]
    with iers.conf.set_temp("auto_download", False):
        return UVData.new(
            freq_array=np.array(freq_Hz),
            polarization_array=["xx"],
            times=np.array(jd),
            telescope=telescope,
            antpairs=list(map(tuple, pairs.tolist())),
            do_blt_outer=True,
            time_axis_faster_than_bls=False,
            empty=True,
            vis_units="Jy",
            pol_convention="avg",
            update_telescope_from_known=False,
        )


def _night(data: Data, night: int) -> UVData:
    array = data.array
    band = slice(array.margin, array.margin + array.channels)
    jd = FIRST_JD + (night * drift.SIDEREAL_DAY_S + data.time_s[night]) / 86400
    uv = _blank(array.layout, drift.LATITUDE_RAD, tuple(jd), tuple(data.freq_Hz[band])).copy()
    autos = data.autos[night]

    def rows(cross: np.ndarray, auto: np.ndarray | float) -> np.ndarray:
        both = np.concatenate([cross[night], np.broadcast_to(auto, autos.shape)], axis=1)
        return both[..., band].reshape(uv.data_array.shape)

    uv.data_array = rows(data.signal + data.noise, autos)
    uv.flag_array = rows(data.flags, False)
    uv.nsample_array = rows(data.nsamples, data.stacked)
    uv.integration_time[:] = data.integration_s
    uv.telescope.antenna_diameters = np.full(data.antennas, data.dish_m)
    if not data.has_autos:
        uv.select(ant_str="cross")
    return uv


def tracking(seed: int = 0) -> Observation:
    """Four 30 m stations that track the pole, with the foregrounds subtracted."""
    rng, layout = np.random.default_rng(seed), _rows([(0, 0), (100, 10), (20, 130), (150, 140)])
    freq_Hz, jd = 140e6 + 65.1e3 * np.arange(48), FIRST_JD + np.arange(128) * 20 / 86400
    blank = _blank(layout, np.radians(52.91), tuple(jd), tuple(freq_Hz))
    uv = blank.select(ant_str="cross", inplace=False)
    uv.telescope.antenna_diameters, uv.telescope.mount_type = np.full(4, 30.0), ["phased"] * 4
    with iers.conf.set_temp("auto_download", False):
        uv.phase(lon=float(np.median(uv.lst_array)), lat=np.pi / 2, cat_name="pole")
    sigma = 1.03 * speed_of_light / freq_Hz.mean() / 30 / 2.355
    x, y = rng.uniform(-3 * sigma, 3 * sigma, (2, 1500))
    beam = np.exp(-(x**2 + y**2) / 2 / sigma**2)
    delay_s = uv.uvw_array @ [x, y, np.sqrt(1 - x**2 - y**2) - 1] / speed_of_light
    fringe, step = (np.exp(2j * np.pi * delay_s * one) for one in (freq_Hz[0], 65.1e3))
    for channel in range(freq_Hz.size):
        flux = beam * rng.standard_normal(beam.size) / np.linalg.norm(beam)
        uv.data_array[:, channel, 0] = fringe @ flux + 10**0.5 * _normal(rng, (uv.Nblts,))
        fringe *= step
    return Observation([uv], 1.0)


# Non-redundancy. Sizes here and below are standard deviations.


@fault(Stage.ARRAY)
def position_errors(array: Array, rng: Generator, size_m: float) -> Array:
    return replace(array, moved_m=_rows(rng.normal(0, size_m, (len(array.layout), 2))))


@fault(Stage.ARRAY)
def beam_widths(array: Array, rng: Generator, size: float) -> Array:
    widths = rng.lognormal(0, size, len(array.layout))
    return replace(array, widths=tuple(widths / widths.mean()))


@fault(Stage.ARRAY)
def pointing_errors(array: Array, rng: Generator, size_deg: float) -> Array:
    offsets = rng.normal(0, np.radians(size_deg), (len(array.layout), 2))
    return replace(array, pointing_rad=_rows(offsets))


@fault(Stage.ARRAY)
def averaged(array: Array, rng: Generator, fringe_stopped: bool = False) -> Array:
    """Average over the whole step. Its control is an `Array` with a short `averaged_s`."""
    return replace(array, averaged_s=None, fringe_stopped=fringe_stopped)


# Receivers, and what reaches them.


@fault(Stage.RECEIVER)
def dead(data: Data, rng: Generator, antenna: int) -> None:
    """The antenna gives its usual noise, and no sky."""
    data.signal = data.signal * data.products(data.only(antenna, 0))


@fault(Stage.RECEIVER)
def flipped(data: Data, rng: Generator, antenna: int) -> None:
    """The feed is turned by 180°. The noise turns too, so that it stays the control's."""
    signs = data.products(data.only(antenna, -1))
    data.signal, data.noise = data.signal * signs, data.noise * signs


@fault(Stage.RECEIVER)
def noisy_receiver(data: Data, rng: Generator, antenna: int, factor: float) -> None:
    """The system temperature is `factor` times the others', and the gain is right."""
    data.scale_noise(data.only(antenna, factor**0.5))


@fault(Stage.RECEIVER)
def noisy_ends(data: Data, rng: Generator, factor: float) -> None:
    """The noise's rms rises to `factor` times its own at both ends of the track."""
    rms = 1 + (factor - 1) * (data.time_s / abs(data.time_s).max()) ** 4
    data.scale_noise(np.sqrt(rms)[..., None, None])


@fault(Stage.RECEIVER)
def correlated_noise(data: Data, rng: Generator, correlation: float) -> None:
    """Between the baselines of each redundant group."""
    vectors = data.vectors_m @ [1, 1j]
    alike = abs(vectors[:, None] - vectors) < 1
    values, modes = np.linalg.eigh(correlation * alike + (1 - correlation) * np.eye(len(alike)))
    rms = np.sqrt(data.products(data.power))
    data.noise = rms * ((modes * np.sqrt(values)) @ modes.T @ (data.noise / rms))


@fault(Stage.RECEIVER)
def interference(data: Data, rng: Generator, amplitude: float) -> None:
    """A steady transmitter on the horizon, in one channel of the band's middle half."""
    channel = data.freq_Hz.size // 2 + rng.integers(-(n := data.array.channels // 4), n)
    azimuth = rng.uniform(0, 2 * np.pi)
    delay_s = data.vectors_m @ [np.sin(azimuth), np.cos(azimuth)] / speed_of_light
    data.signal[..., channel] += amplitude * np.exp(2j * np.pi * data.freq_Hz[channel] * delay_s)


@fault(Stage.RECEIVER)
def coupling_to_autos(data: Data, rng: Generator, size: float, delay_ns: float = 900) -> None:
    """Each antenna hears each other's voltage, `delay_ns` later than light would bring it."""
    delay_s = np.linalg.norm(data.vectors_m, axis=1) / speed_of_light + delay_ns * 1e-9
    ripple = np.exp(2j * np.pi * np.outer(delay_s, data.freq_Hz))
    there, back = size * ripple * _normal(rng, (2, delay_s.size, 1))
    one, two = data.pairs
    data.signal = data.signal + there * data.autos[:, :, two] + back.conj() * data.autos[:, :, one]


# What calibration leaves.


@fault(Stage.CALIBRATION)
def low_gain(data: Data, rng: Generator, antenna: int, gain: float) -> None:
    data.scale(data.only(antenna, gain))


@fault(Stage.CALIBRATION)
def amplitude_scatter(data: Data, rng: Generator, size: float, nightly: bool = False) -> None:
    gain = rng.lognormal(0, size, (data.array.nights if nightly else 1, 1, data.antennas, 1))
    data.scale(gain / gain.mean(axis=2, keepdims=True))


@fault(Stage.CALIBRATION)
def nightly_phases(data: Data, rng: Generator, size_rad: float) -> None:
    data.scale(np.exp(1j * rng.normal(0, size_rad, (data.array.nights, 1, data.antennas, 1))))


@fault(Stage.CALIBRATION)
def phase_jitter(data: Data, rng: Generator, size_rad: float) -> None:
    """Each antenna's phase is new in every integration."""
    data.scale(np.exp(1j * rng.normal(0, size_rad, (*data.time_s.shape, data.antennas, 1))))


@fault(Stage.CALIBRATION)
def gain_drift(
    data: Data, rng: Generator, amplitude: float, phase_rad: float, period_s: float = 7200
) -> None:
    """Each antenna's amplitude and phase swing, with a period within a factor 2 of `period_s`."""
    shape = (2, data.array.nights, 1, data.antennas, 1)
    cycles = data.time_s[..., None, None] / (period_s * 2 ** rng.uniform(-1, 1, shape))
    swing = 2**0.5 * np.cos(2 * np.pi * (cycles + rng.random(shape)))
    size = np.exp(amplitude * swing[0])
    data.scale(size / size.mean(axis=2, keepdims=True) * np.exp(1j * phase_rad * swing[1]))


@fault(Stage.CALIBRATION)
def reflection(
    data: Data, rng: Generator, size: float, delay_ns: float, period_s: float | None = None
) -> None:
    """In every antenna, with its own phase. Given a period, it wobbles about zero."""
    phase = np.exp(2j * np.pi * (rng.random((data.antennas, 1)) + delay_ns * 1e-9 * data.freq_Hz))
    if period_s:
        start = rng.random((data.array.nights, 1, data.antennas, 1))
        phase = phase * np.cos(2 * np.pi * (data.time_s[..., None, None] / period_s + start))
    data.scale(1 + size * phase)


@fault(Stage.CALIBRATION)
def common_bandpass(data: Data, rng: Generator, size: float) -> None:
    """An error that is new in every channel, and the same in all antennas and nights."""
    data.scale(1 + size * _normal(rng, data.freq_Hz.shape))


@fault(Stage.CALIBRATION)
def rough_antenna(data: Data, rng: Generator, antenna: int, size: float) -> None:
    data.scale(1 + data.only(antenna, size, 0) * _normal(rng, data.freq_Hz.shape))


@fault(Stage.CALIBRATION)
def rough_night(data: Data, rng: Generator, night: int, size: float) -> None:
    errors = np.zeros((data.array.nights, 1, data.antennas, data.freq_Hz.size), complex)
    errors[night] = size * _normal(rng, errors.shape[1:])
    data.scale(1 + errors)


@fault(Stage.CALIBRATION)
def sky_calibration(data: Data, rng: Generator) -> None:
    """Fit each antenna's gain to the true foregrounds, in each night and channel, unsmoothed."""
    one, two = data.pairs

    def matrix(product: np.ndarray) -> np.ndarray:
        full = np.zeros((len(product), data.antennas, data.antennas, data.freq_Hz.size), complex)
        full[:, one, two] = product.sum(axis=1)
        return full + full.transpose(0, 2, 1, 3).conj()

    seen = matrix((data.signal + data.noise) * data.model.conj())
    expected = matrix(abs(data.model) ** 2)
    gain = np.ones_like(seen[:, :1, 0] * seen[:, :, 0])
    for _ in range(200):  # StEFCal: Salvini and Wijnholds (2014).
        others = gain[:, None]
        gain = (gain + (seen * others).sum(axis=2) / (expected * abs(others) ** 2).sum(axis=2)) / 2
    data.scale(1 / gain[:, None])


# Flags, and later processing.


@fault(Stage.FLAGGING)
def flagged(data: Data, rng: Generator, share: float) -> None:
    """Scattered samples, the same on all baselines. They hold interference."""
    hit = rng.random((*data.time_s.shape, 1, data.freq_Hz.size)) < share
    data.flags |= hit
    data.signal = data.signal + 1e4 * hit


def _holes(data: Data, rng: Generator, share: float, shape: tuple[int, ...]) -> np.ndarray:
    """The outer half of the margin has none, as in-painting cannot extrapolate."""
    if not data.array.margin:
        raise ValueError("In-painting needs an Array with a margin, of 32 channels or so.")
    holes, edge = rng.random(shape) < share, data.array.margin // 2
    holes[..., :edge] = holes[..., -edge:] = False
    return holes


def _paint(vis: np.ndarray, holes: np.ndarray, freq_Hz: np.ndarray, delay_ns: float) -> np.ndarray:
    """Fill each spectrum's holes from a least-squares fit of the DPSS modes, down to 10⁻¹²."""
    strength, modes = np.linalg.eigh(np.sinc(2e-9 * delay_ns * (freq_Hz[:, None] - freq_Hz)))
    rest = modes[:, strength < 1e-12 * strength.max()]
    outside, holes = rest @ rest.T, holes.reshape(-1, freq_Hz.size)
    painted = vis.reshape(holes.shape).copy()
    for row, residual, hole in zip(painted, painted @ outside, holes, strict=True):
        row[hole] -= np.linalg.solve(outside[np.ix_(hole, hole)], residual[hole])
    return painted.reshape(vis.shape)


@fault(Stage.PROCESSING)
def inpainted(data: Data, rng: Generator, share: float, delay_ns: float = 1000) -> None:
    """Scattered samples are in-painted, and neither flags nor `nsamples` say where."""
    holes = _holes(data, rng, share, data.signal.shape)
    data.signal = _paint(data.signal + data.noise, holes, data.freq_Hz, delay_ns) - data.noise


@fault(Stage.PROCESSING)
def stack(
    data: Data, rng: Generator, share: float, delay_ns: float | None = 1000, nights: int = 10
) -> None:
    """Make each night a stack of `nights`, from each of which `share` of the samples is missing.

    They are in-painted and averaged at full weight, as HERA does, or with no `delay_ns` left out.
    `nsamples` counts the real ones. With none missing, the stack would be the night that it was.
    """
    shape = (nights, *data.signal.shape)
    holes, own = _holes(data, rng, share, shape), _normal(rng, shape)
    rms = np.sqrt(nights * data.products(data.power))
    each = data.signal + data.noise + rms * (own - own.mean(axis=0))
    data.nsamples, data.stacked = (~holes).sum(axis=0).astype(float), nights
    data.flags |= data.nsamples == 0
    if delay_ns is None:
        mean = (each * ~holes).sum(axis=0) / np.maximum(data.nsamples, 1)
    else:
        mean = _paint(each, holes, data.freq_Hz, delay_ns).mean(axis=0)
    data.signal = mean - data.noise


# Files that mislead.


@fault(Stage.WRITING)
def conjugated(data: Data, rng: Generator) -> None:
    data.signal, data.noise = data.signal.conj(), data.noise.conj()


@fault(Stage.WRITING)
def no_autos(data: Data, rng: Generator) -> None:
    data.has_autos = False


@fault(Stage.WRITING)
def wider_beam(data: Data, rng: Generator, factor: float) -> None:
    """The files state a dish `factor` times the true one. The truth is the visibilities' power."""
    data.dish_m *= factor


@fault(Stage.WRITING)
def stated_integration(data: Data, rng: Generator, seconds: float) -> None:
    data.integration_s = seconds
