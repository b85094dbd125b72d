"""Band powers and delays to `P(k)` and `k`, for narrow bands with no taper."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NotRequired, TypedDict

import numpy as np
from scipy.constants import speed_of_light

from hydra_mpi.config.beam import BeamSettings
from hydra_mpi.config.cosmology import CosmologySettings
from hydra_mpi.config.values import validate
from hydra_mpi.data.vis_units import CALIBRATED_UNITS, LINE_21CM_HZ, in_mK_sr
from hydra_mpi.errors import InputError
from hydra_mpi.model.beam import resolve_beam
from hydra_mpi.model.model import Record


class Distances(TypedDict):
    """What a cosmology says at one frequency. Lengths are comoving, in Mpc/h."""

    cosmology: str
    little_h: float
    #: `z`, `X` and `Y`. They are None at frequencies that no redshift gives.
    redshift: float | None
    length_per_rad: float | None
    length_per_Hz: float | None


class BeamArea(TypedDict):
    #: The integral of the squared power beam, or None.
    omega_pp_sr: float | None
    #: The integral of the power beam itself. Format version 1 has none.
    omega_p_sr: NotRequired[float | None]
    #: What the beam is, or why there is none.
    beam: str


class Units(Distances, BeamArea):
    k_parallel_per_ns: float | None
    k_perp: float | None
    mK2_factor: float | None
    note: str


def convert(record: Record, cosmology: CosmologySettings, beam: BeamSettings) -> Units:
    """Return the conversion of one baseline."""
    try:
        area = _beam_area(beam, record)
    except InputError as error:
        # The draws are made by now: a beam file that has gone must not cost the posterior.
        area = BeamArea(
            omega_pp_sr=None, beam=f"the beam cannot be used ({str(error).rstrip('.')})"
        )
    distances = _configured_distances(cosmology.model_dump_json(), _centre_Hz(record))
    return _conversion(record, distances, area)


def convert_again(record: Record, units: Units, cosmology: Any, beam: Any) -> Units:
    """Return `units` for another cosmology, another beam, or both."""
    distances: Distances = units
    area: BeamArea = units
    if cosmology is not None:
        distances = _distances(as_cosmology(cosmology), _centre_Hz(record))
    if isinstance(beam, Mapping):
        area = _beam_area(validate({"beam": dict(beam)}).beam, record)
    elif beam is not None:
        area = _uvbeam_area(beam, record)
    return _conversion(record, distances, area)


def as_cosmology(cosmology: Any) -> Any:
    """Return the astropy cosmology that a name, a config section or the thing itself stands for."""
    from astropy.cosmology import FLRW

    if isinstance(cosmology, FLRW):
        return cosmology
    if isinstance(cosmology, str | Mapping):
        return validate({"cosmology": cosmology}).cosmology.build()
    raise InputError(
        "cosmology: give an astropy cosmology, its name, or a mapping as in the config, "
        f"not a {type(cosmology).__name__}."
    )


def _conversion(record: Record, distances: Distances, area: BeamArea) -> Units:
    freq_Hz, uvw_m = record.arrays["freq_Hz"], record.arrays.get("uvw_m")
    wavelength_m = speed_of_light / _centre_Hz(record)
    x, y = distances["length_per_rad"], distances["length_per_Hz"]
    vis_units = record.facts["vis_units"]
    mK_sr = in_mK_sr(vis_units, wavelength_m, area.get("omega_p_sr"))

    units: Units = {
        **distances,
        "omega_pp_sr": area["omega_pp_sr"],
        "omega_p_sr": area.get("omega_p_sr"),
        "beam": area["beam"],
        "k_parallel_per_ns": None,
        "k_perp": None,
        "mK2_factor": None,
        "note": "",
    }
    if x and y:
        units["k_parallel_per_ns"] = 2e-9 * np.pi / y
        if uvw_m is not None:
            units["k_perp"] = 2 * np.pi * float(np.linalg.norm(uvw_m)) / (wavelength_m * x)

    if vis_units not in CALIBRATED_UNITS:
        state = "uncalibrated" if vis_units == "uncalib" else "in unknown units"
        why = f"the visibilities are {state} (vis_units is {vis_units!r}, not Jy, K str or mK)"
        why += ", so set data.vis_units if they are calibrated"
    elif not (x and y):
        why = "the band lies above the 21 cm line's 1420 MHz, so it has no redshift"
    elif area["omega_pp_sr"] is None:
        why = area["beam"]
    elif mK_sr is None:
        why = f"visibilities in {vis_units} need the beam's area, so give `beam` again"
    else:
        # Under `sum`, one polarisation holds half of Stokes I, and pseudo-Stokes I all of it.
        instrumental = not record.facts["key"][2].lower().startswith("p")
        pol_factor = 4 if instrumental and record.facts["pol_convention"] == "sum" else 1
        spacing_Hz = float(freq_Hz[-1] - freq_Hz[0]) / (len(freq_Hz) - 1)
        units["mK2_factor"] = pol_factor * spacing_Hz * mK_sr**2 * x**2 * y / area["omega_pp_sr"]
        note = f"P(k) is for the cosmology {units['cosmology']} and {units['beam']}"
        if pol_factor > 1:
            note += (
                ", times 4 because one polarisation holds half of Stokes I under pol_convention sum"
            )
        return units | {"note": note + "."}
    return units | {"note": f"Band powers stay in the data's own units, with no mK²: {why}."}


def _centre_Hz(record: Record) -> float:
    return float(np.mean(record.arrays["freq_Hz"]))


@lru_cache(maxsize=64)
def _configured_distances(settings_json: str, freq_Hz: float) -> Distances:
    return _distances(CosmologySettings.model_validate_json(settings_json).build(), freq_Hz)


def _distances(cosmology: Any, freq_Hz: float) -> Distances:
    name, h = cosmology.name or repr(cosmology), float(cosmology.h)
    z = LINE_21CM_HZ / freq_Hz - 1
    x = y = None
    if z > 0:
        x = float(cosmology.comoving_transverse_distance(z).to_value("Mpc")) * h
        hubble_m_s_Mpc = float(cosmology.H(z).to_value("m / (s Mpc)"))
        y = (1 + z) ** 2 * speed_of_light / (hubble_m_s_Mpc * LINE_21CM_HZ) * h
    redshift = z if z > 0 else None
    return Distances(
        cosmology=name, little_h=h, redshift=redshift, length_per_rad=x, length_per_Hz=y
    )


def _beam_area(settings: BeamSettings, record: Record) -> BeamArea:
    diameter_m = record.facts["dish_diameter_m"]
    beam = resolve_beam(settings, diameter_m, _centre_Hz(record), record.facts["key"][2])
    if beam is None:
        return BeamArea(omega_pp_sr=None, beam="the data give no dish diameter, so set `beam`")
    if settings.file is not None:
        name = f"the beam in {settings.file.name}"
    elif settings.fwhm_deg is not None:
        name = f"a Gaussian beam of {settings.fwhm_deg:g}° FWHM"
    else:
        name = f"the beam of a {settings.diameter_m or diameter_m:g} m dish"
    return BeamArea(omega_pp_sr=float(beam.omega_pp_sr), omega_p_sr=beam.omega_p_sr, beam=name)


def _uvbeam_area(beam: Any, record: Record) -> BeamArea:
    from pyuvdata import UVBeam

    from hydra_mpi.model.beam import from_uvbeam

    if not isinstance(beam, UVBeam):
        raise InputError(
            "beam: give a pyuvdata UVBeam, or a mapping as in the config, "
            f"not a {type(beam).__name__}."
        )
    resolved = from_uvbeam(beam, _centre_Hz(record), record.facts["key"][2])
    return BeamArea(
        omega_pp_sr=float(resolved.omega_pp_sr),
        omega_p_sr=resolved.omega_p_sr,
        beam="the given UVBeam",
    )
