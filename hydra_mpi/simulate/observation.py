"""Put the sky, the instrument, the noise and the flags together, in memory.

With `V₀` the antenna-by-antenna matrix of the sky, the total power and the interference,

    V = G [R ((I + X) V₀ (I + X)† + cross-talk) R† + noise] G†

`X` is the mutual coupling, `G` the errors of calibration, and `R` holds the reflections and the
antennas that have lost their signal.
"""

from functools import cached_property

import numpy as np

from hydra_mpi.data.baseline import Baseline, Key
from hydra_mpi.numerics import Arrays, Complex, Mask, Real, power
from hydra_mpi.simulate import gains
from hydra_mpi.simulate.coupling import Coupling, crosstalk, interference
from hydra_mpi.simulate.eor import complex_normal
from hydra_mpi.simulate.instrument import Instrument, Pair
from hydra_mpi.simulate.settings import SimulationSettings
from hydra_mpi.simulate.sky import make_sky
from hydra_mpi.simulate.stack import Night, stack
from hydra_mpi.simulate.streams import Stream
from hydra_mpi.simulate.truth import ArrayTruth, Truth, injected

POL = "pI"


class Observation:
    """One sky and one array, which can be observed on any night."""

    def __init__(self, settings: SimulationSettings) -> None:
        self.settings = settings
        self.instrument = instrument = Instrument.of(settings)
        gains.check_reflections(settings, instrument)
        self.sky = sky = make_sky(settings, instrument)
        self.positions_m = (sky.dishes or instrument).positions_m
        self.coupling = None
        if settings.coupling.amplitude:
            rng = Stream.COUPLING.of(settings.seed)
            self.coupling = Coupling.draw(settings.coupling, instrument, self.positions_m, rng)
        samples = settings.times.step_s * 1e3 * settings.band.spacing_kHz * settings.nsamples
        #: The autocorrelations' level, over the rms of the noise.
        self._level = np.sqrt(samples)

    def stacked(self, number: int) -> Night:
        """Return what a file holds, counting the files from 0."""
        count = self.settings.stack.nights
        nights = map(self.night, range(number * count, (number + 1) * count))
        return stack(self.settings.stack, nights, self.instrument.freq_Hz)

    def night(self, night: int) -> Night:
        """Return one night, counting from 0 through the nights of all files."""
        settings, instrument = self.settings, self.instrument
        first, second = instrument.ends
        cross, autos = self._received(night) if settings.interference else self._steady
        errors = gains.antenna_gains(settings, instrument, night)
        shares = gains.signal_shares(settings, instrument, night)
        calibration = errors[first] * errors[second].conj()
        gain = self._echo_gains * (calibration * (shares[first] * shares[second])[:, None, None])

        ripples = [gains.reflection_gain(settings, instrument, (i, i)) for i in range(len(autos))]
        autos = autos * np.real(ripples)[:, None]
        loudness = autos if settings.noise.follows_autos else np.ones((len(autos), 1, 1))
        variance = settings.noise.variance * loudness[first] * loudness[second]
        streams = (Stream.NOISE.of(settings.seed, pair, night) for pair in instrument.pairs)
        noise = np.array([complex_normal(rng, instrument.shape) for rng in streams])
        noise *= np.sqrt(variance) * calibration
        return Night(
            vis=gain * cross + noise,
            noise=noise,
            flags=np.array([self._flags(pair, night) for pair in instrument.pairs]),
            counts=np.broadcast_to(1.0, noise.shape),
            gain=gain,
            variance=variance * power(calibration),
            autos=power(errors) * self._measured_autos(autos, loudness, night),
        )

    def truth(self, first: Night) -> ArrayTruth:
        """Return what was put in, given what the first file holds."""
        settings, instrument, sky = self.settings, self.instrument, self.sky
        adds = self.coupling or settings.crosstalk.amplitude or settings.interference
        adds = adds or settings.stack.inpaint_ns or settings.stack.nights > 1
        baselines = {}
        for row, pair in enumerate(instrument.pairs):
            key, eor, foreground = Key(*pair, POL), sky.eor[row], sky.foreground[row]
            gain, added = np.broadcast_to(first.gain[row], instrument.shape).copy(), None
            if adds:
                added = first.vis[row] - first.noise[row] - gain * (eor + foreground)
                added[first.flags[row]] = 0
            systematics, reflections = injected(settings, key)
            variance = float(first.variance[row].mean())
            baselines[key] = Truth(
                *(eor, foreground, gain, systematics, sky.bandpower[row], variance, reflections),
                added=added,
            )
        return ArrayTruth(baselines, self._faults())

    def _faults(self) -> Arrays:
        settings, instrument = self.settings, self.instrument
        faults: Arrays = {}
        if settings.gains.errors or settings.gains.antennas:
            for name, draw in ("gains", gains.antenna_gains), ("signal", gains.signal_shares):
                nights = range(settings.observed_nights)
                faults[name] = np.array([draw(settings, instrument, night) for night in nights])
        if self.coupling:
            faults |= {"coupling": self.coupling.matrix, "coupling_change": self.coupling.change}
        if dishes := self.sky.dishes:
            names = "positions_m", "diameter_m", "pointing"
            faults |= {name: getattr(dishes, name) for name in names}
        return faults

    @cached_property
    def _echo_gains(self) -> Complex:
        """(baseline, time, channel) the reflections and the paper's modes."""
        settings, instrument = self.settings, self.instrument
        common = gains.mode_gain(settings, instrument.shape)
        return np.array(
            [common * gains.reflection_gain(settings, instrument, one) for one in instrument.pairs]
        )

    @cached_property
    def _steady(self) -> tuple[Complex, Real]:
        """Without interference, every night receives the same."""
        return self._received(0)

    def _received(self, night: int) -> tuple[Complex, Real]:
        """Return `(I + X) V₀ (I + X)†` with cross-talk: each pair's, and autos over their level."""
        settings, instrument, sky = self.settings, self.instrument, self.sky
        level_Jy = self._level * np.sqrt(settings.noise.variance)
        cross = np.array([a + b for a, b in zip(sky.eor, sky.foreground, strict=True)])
        autos = np.broadcast_to(sky.autos, (len(self.positions_m), *instrument.shape))
        if settings.interference:
            fringes, flux_Jy = interference(settings, instrument, self.positions_m, night)
            cross, autos = cross + fringes, autos + flux_Jy / level_Jy
        if self.coupling:
            cross, autos_Jy = self.coupling.apply(instrument, cross, level_Jy * autos)
            autos = autos_Jy / level_Jy
        if settings.crosstalk.amplitude:
            for vis, (i, j) in zip(cross, instrument.pairs, strict=True):
                rng = Stream.CROSSTALK.of(settings.seed, (i, j))
                leak = crosstalk(settings.crosstalk, instrument.freq_Hz, autos[i], autos[j], rng)
                vis += level_Jy * leak
        return cross, autos

    def _measured_autos(self, autos: Real, loudness: Real, night: int) -> Real:
        seed = self.settings.seed
        streams = (Stream.NOISE.of(seed, (i, i), night) for i in range(len(autos)))
        noise = np.array([rng.standard_normal(self.instrument.shape) for rng in streams])
        return np.sqrt(self.settings.noise.variance) * (self._level * autos + loudness * noise)

    def _flags(self, pair: Pair, night: int) -> Mask:
        settings = self.settings
        rng = Stream.FLAGS.of(settings.seed, pair, night)
        flags = rng.random(self.instrument.shape) < settings.flags.fraction
        flags[:, settings.flags.channels] = True
        flags[settings.flags.times] = True
        return flags


def make_baselines(settings: SimulationSettings) -> list[tuple[Baseline, Truth]]:
    """Return the first file's cross-correlations with their truths, in the order of their keys."""
    observation = Observation(settings)
    instrument, night = observation.instrument, observation.stacked(0)
    weights = np.zeros(night.flags.shape)
    np.divide(1, night.variance, out=weights, where=~night.flags & (night.variance > 0))
    observed = []
    for row, (key, truth) in enumerate(observation.truth(night).baselines.items()):
        baseline = Baseline(
            key=key,
            freq_Hz=instrument.freq_Hz,
            time_s=instrument.time_s,
            uvw_m=instrument.uvw_m(key[:2]),
            latitude_deg=settings.array.latitude_deg,
            dish_diameter_m=settings.dishes.stated_diameter_m or settings.array.dish_diameter_m,
            vis_units="Jy",
            vis=np.where(weights[row] > 0, night.vis[row], 0),
            weights=weights[row],
        )
        observed.append((baseline, truth))
    return observed
