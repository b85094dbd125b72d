"""The primary beam, reduced to the few numbers that the time kernel and the units need."""

import os
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from scipy.constants import speed_of_light

from hydra_mpi.config.beam import BeamSettings
from hydra_mpi.data.offline import offline
from hydra_mpi.errors import InputError
from hydra_mpi.numerics import Real

FWHM_PER_SIGMA = float(np.sqrt(8 * np.log(2)))
#: The FWHM of a uniformly lit dish's power beam, in units of λ/D.
DISH_FWHM = 1.03


@dataclass(frozen=True)
class Beam:
    #: The width of the Gaussian that stands for the power beam.
    sigma_rad: float
    #: The integral over the sky of the square of the peak-normalised power beam.
    omega_pp_sr: float
    #: The same of the beam itself, by which brightness temperatures were divided.
    omega_p_sr: float


def gaussian_beam(fwhm_rad: float) -> Beam:
    sigma_rad = float(fwhm_rad) / FWHM_PER_SIGMA
    return Beam(sigma_rad, np.pi * sigma_rad**2, 2 * np.pi * sigma_rad**2)


def dish_beam(diameter_m: float, freq_Hz: float) -> Beam:
    return gaussian_beam(DISH_FWHM * speed_of_light / freq_Hz / diameter_m)


def dish_diameter(settings: BeamSettings, in_file_m: float | None) -> float | None:
    """Return the diameter in metres, if the beam is a dish of known size."""
    return (settings.diameter_m or in_file_m) if settings.type == "dish" else None


def resolve_beam(
    settings: BeamSettings, dish_diameter_m: float | None, freq_Hz: float, pol: str
) -> Beam | None:
    """Return the beam at one frequency, or None for a dish whose diameter nobody gives."""
    if settings.file is not None:
        return _at(freq_Hz, *_areas_in_file(settings.file, pol), f"beam.file: {settings.file}")
    if settings.fwhm_deg is not None:
        return gaussian_beam(np.radians(settings.fwhm_deg))
    diameter_m = dish_diameter(settings, dish_diameter_m)
    return dish_beam(diameter_m, freq_Hz) if diameter_m else None


def from_uvbeam(beam: Any, freq_Hz: float, pol: str) -> Beam:
    """Reduce a pyuvdata `UVBeam`, which is left as it was."""
    return _at(freq_Hz, *_areas(beam, pol, "The beam"), "The beam")


def _at(freq_Hz: float, beam_freq_Hz: Real, areas_sr: Real, name: str) -> Beam:
    # A beam scales with the wavelength, so it can be carried a little way past its last channel.
    if not 0.9 * beam_freq_Hz[0] <= freq_Hz <= 1.1 * beam_freq_Hz[-1]:
        raise InputError(
            f"{name} covers {beam_freq_Hz[0] / 1e6:g} to {beam_freq_Hz[-1] / 1e6:g} MHz, but the"
            f" band's centre is {freq_Hz / 1e6:g} MHz. Give a beam for that band."
        )
    width_sr, omega_pp_sr, omega_p_sr = (
        float(np.interp(freq_Hz, beam_freq_Hz, area_sr * beam_freq_Hz**2) / freq_Hz**2)
        for area_sr in areas_sr
    )
    return Beam(float(np.sqrt(width_sr / np.pi)), omega_pp_sr, omega_p_sr)


@lru_cache(maxsize=8)
def _areas_in_file(path: Path, pol: str) -> tuple[Real, Real]:
    from pyuvdata import UVBeam

    if not os.path.exists(path):  # noqa: PTH110, since Path.exists can raise
        raise InputError(
            f"beam.file: cannot read {path}, which does not exist. A relative path is looked for "
            "beside the config and, if it was given with --set, then in the current folder."
        )
    try:
        with offline():
            beam = UVBeam.from_file(str(path))
    except Exception as error:  # Each format's reader has errors of its own.
        raise InputError(
            f"beam.file: cannot read {path} ({error}). Give a file that pyuvdata's UVBeam reads."
        ) from error
    return _areas(beam, pol, f"beam.file: {path}")


def _areas(beam: Any, pol: str, name: str) -> tuple[Real, Real]:
    """Return a beam's frequencies, ascending, and three areas at each.

    They are `Ω_pp` of the pattern over its own peak, which gives its width, and then `Ω_pp` and
    `Ω_p`. As in hera_pspec, those two have one normalisation for all polarisations.
    """
    if beam.beam_type == "efield":
        beam = _to_power(beam, pol)
    # A power beam may keep the field's two components apart.
    patterns = beam.data_array.sum(axis=0).reshape(*beam.data_array.shape[1:3], -1)
    pattern = patterns[_pol_indices(beam, pol, name)].mean(axis=0)
    own_peak, peak = np.abs(pattern).max(axis=-1), np.abs(patterns).max(axis=(0, 2))
    if not (np.isfinite(peak) & (own_peak > 0)).all():
        raise InputError(
            f"{name} is zero or not finite for {pol} at some frequency. Fix or remove those."
        )
    if beam.data_normalization == "peak" and peak.max() < 1.01:
        peak = np.ones_like(peak)  # The polarisation that has the peak may have been left out.
    pixels_sr = _pixel_areas(beam, name)
    squared_sr = np.abs(pattern) ** 2 @ pixels_sr
    # A cross-polarised beam is complex. hera_pspec takes the real part of its square, which is a
    # little less (so the limit is a little higher), unless the beam is far from real.
    real_sr = (pattern**2).real @ pixels_sr
    omega_pp_sr = np.where(real_sr > squared_sr / 2, real_sr, squared_sr) / peak**2
    areas_sr = squared_sr / own_peak**2, omega_pp_sr, np.abs(pattern) @ pixels_sr / peak
    order = np.argsort(beam.freq_array)
    return beam.freq_array[order], np.array(areas_sr)[:, order]


def _to_power(beam: Any, pol: str) -> Any:
    if pol in ("pQ", "pU", "pV") and beam.Nfeeds == 2:
        return beam.efield_to_pstokes(inplace=False)
    crossed = pol[0] != "p" and pol[0] != pol[1]
    return beam.efield_to_power(calc_cross_pols=crossed, inplace=False)


def _pol_indices(beam: Any, pol: str, name: str) -> list[int]:
    """Return where the polarisation's own beam is, or else those of xx and yy (rr and ll)."""
    from pyuvdata.utils import polnum2str

    held = [
        {polnum2str(number), polnum2str(number, x_orientation=beam.get_x_orientation_from_feeds())}
        for number in beam.polarization_array
    ]
    for wanted in ({pol}, {"xx", "yy", "rr", "ll"}, {"pI"}):
        if found := [index for index, names in enumerate(held) if names & wanted]:
            return found
    raise InputError(f"{name} has no beam for {pol}, a parallel-feed polarisation or pI. Add one.")


def _pixel_areas(beam: Any, name: str) -> Real:
    if beam.pixel_coordinate_system == "healpix":
        return np.full(beam.Npixels, np.pi / (3 * beam.nside**2))
    if beam.pixel_coordinate_system != "az_za":
        raise InputError(
            f"{name} is on a grid of type {beam.pixel_coordinate_system}."
            " Give a beam in HEALPix or az_za."
        )
    zenith_angle = beam.axis2_array
    edges = np.concatenate(
        [zenith_angle[:1], (zenith_angle[1:] + zenith_angle[:-1]) / 2, zenith_angle[-1:]]
    )
    return np.repeat(2 * np.pi * np.abs(np.diff(np.cos(edges))) / beam.Naxes1, beam.Naxes1)
