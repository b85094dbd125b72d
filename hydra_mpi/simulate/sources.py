"""The foregrounds: point sources with power-law spectra that drift through the beam."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from hydra_mpi.numerics import Complex, Real
from hydra_mpi.simulate.instrument import Instrument
from hydra_mpi.simulate.settings import ForegroundSettings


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


def observe(sources: Sources, instrument: Instrument, uvw_m: Real) -> tuple[Complex, float]:
    """Return (baseline, time, channel) visibilities, and the sources' mean summed power."""
    vis = np.zeros((len(uvw_m), *instrument.shape), complex)
    total_power = 0.0
    for time, rotation_rad in enumerate(instrument.rotation_rad):
        directions = instrument.directions(
            sources.hour_angle_rad + rotation_rad, sources.declination_rad
        )
        risen = directions[:, 2] > 0
        directions = directions[risen]
        apparent_Jy = sources.flux_Jy[:, risen] * instrument.beam(directions)
        total_power += np.sum(apparent_Jy**2)
        for index, vector_m in enumerate(uvw_m):
            vis[index, time] = np.vecdot(apparent_Jy, instrument.fringes(directions, vector_m))
    return vis, total_power / vis[0].size


def foregrounds(
    settings: ForegroundSettings, instrument: Instrument, uvw_m: Real, rng: Generator
) -> Complex:
    """Return (baseline, time, channel) visibilities of a new sky, scaled to the power asked."""
    if settings.power == 0:
        return np.zeros((len(uvw_m), *instrument.shape), complex)
    sources = draw_sources(settings.sources, instrument.freq_Hz, rng)
    vis, total_power = observe(sources, instrument, uvw_m)
    return vis * np.sqrt(settings.power / total_power) if total_power else vis
