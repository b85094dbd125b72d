"""The foregrounds: point sources with power-law spectra that drift through the beam."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from hydra_mpi.numerics import Complex, Real
from hydra_mpi.simulate.dishes import Dishes
from hydra_mpi.simulate.instrument import Instrument
from hydra_mpi.simulate.settings import BrightSource, SimulatedForegrounds


@dataclass(frozen=True)
class Sources:
    #: (source,) at the first time.
    hour_angle_rad: Real
    declination_rad: Real
    #: (channel, source).
    flux_Jy: Real


def draw_sources(count: int, freq_Hz: Real, rng: Generator) -> Sources:
    """Return an isotropic sky with Euclidean counts, `N(> S) ∝ S^(−3/2)`, from 1 Jy up."""
    flux_Jy = 1 + rng.pareto(1.5, count)
    spectral_index = rng.normal(-0.8, 0.2, count)
    return Sources(
        hour_angle_rad=rng.uniform(0, 2 * np.pi, count),
        declination_rad=np.arcsin(rng.uniform(-1, 1, count)),
        flux_Jy=flux_Jy * (freq_Hz[:, None] / freq_Hz[0]) ** spectral_index,
    )


def bright_sources(listed: list[BrightSource], freq_Hz: Real) -> Sources:
    spectra = [one.flux_Jy * (freq_Hz / freq_Hz[0]) ** one.spectral_index for one in listed]
    return Sources(
        hour_angle_rad=np.radians([one.hour_angle_deg for one in listed]),
        declination_rad=np.radians([one.declination_deg for one in listed]),
        flux_Jy=np.transpose(spectra),
    )


def _risen(sources: Sources, instrument: Instrument) -> Iterator[tuple[Real, Real]]:
    """Yield the (source, 3) directions and (channel, source) fluxes that are up at each time."""
    for rotation_rad in instrument.rotation_rad:
        directions = instrument.directions(
            sources.hour_angle_rad + rotation_rad, sources.declination_rad
        )
        risen = directions[:, 2] > 0
        yield directions[risen], sources.flux_Jy[:, risen]


def observe(sources: Sources, instrument: Instrument, uvw_m: Real) -> tuple[Complex, float]:
    """Return (baseline, time, channel) visibilities, and the sources' mean summed power."""
    vis = np.zeros((len(uvw_m), *instrument.shape), complex)
    total_power = 0.0
    for time, (directions, flux_Jy) in enumerate(_risen(sources, instrument)):
        apparent_Jy = flux_Jy * instrument.beam(directions)
        total_power += np.sum(apparent_Jy**2)
        for index, vector_m in enumerate(uvw_m):
            vis[index, time] = np.vecdot(apparent_Jy, instrument.fringes(directions, vector_m))
    return vis, total_power / np.prod(instrument.shape)


def observe_with(dishes: Dishes, sources: Sources) -> Complex:
    """Return the (baseline, time, channel) visibilities of all pairs of dishes that differ."""
    instrument = dishes.instrument
    first, second = instrument.ends
    vis = np.zeros((len(first), *instrument.shape), complex)
    for time, (directions, flux_Jy) in enumerate(_risen(sources, instrument)):
        voltages = dishes.voltages(directions).transpose(1, 0, 2)
        matrix = (voltages * flux_Jy[:, None]) @ voltages.conj().transpose(0, 2, 1)
        vis[:, time] = matrix[:, first, second].T
    return vis


def foregrounds(
    settings: SimulatedForegrounds,
    instrument: Instrument,
    uvw_m: Real,
    rng: Generator,
    dishes: Dishes | None = None,
) -> Complex:
    """Return (baseline, time, channel) visibilities of new sources and of the bright ones.

    The baselines are `uvw_m`, or the instrument's pairs if there are `dishes`. The new sources are
    scaled so that the instrument's own beam sees the power asked.
    """

    def seen(sources: Sources) -> tuple[Complex, float]:
        if dishes is None:
            return observe(sources, instrument, uvw_m)
        return observe_with(dishes, sources), observe(sources, instrument, uvw_m[:0])[1]

    vis = np.zeros((len(instrument.pairs if dishes else uvw_m), *instrument.shape), complex)
    if settings.power:
        vis, total_power = seen(draw_sources(settings.sources, instrument.freq_Hz, rng))
        vis *= np.sqrt(settings.power / total_power) if total_power else 1
    if settings.bright:
        vis += seen(bright_sources(settings.bright, instrument.freq_Hz))[0]
    return vis
