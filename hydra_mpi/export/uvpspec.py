"""The array's estimate as a spherical `UVPSpec`, which hera_pspec and pspec_likelihood read.

The file is written directly, so that an export needs neither. The tests read it with both.
"""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.constants import speed_of_light

from hydra_mpi.export.remarks import provenance, quoted_bins, remarks
from hydra_mpi.numerics import Arrays, Real
from hydra_mpi.results.spectrum.spectrum import Spectrum
from hydra_mpi.results.units import LINE_21CM_HZ
from hydra_mpi.store.hdf5 import creating, has_attribute

#: pspec_likelihood takes a file for spherical only if its history has the quoted words.
_LAYOUT = (
    'Laid out as if "Spherically averaged with hera_pspec", which did not make it: the delays '
    "stand for k, and the baseline, time, weights and longitude are placeholders. The data are "
    "the unbiased estimate, which may be negative. The stats are P_N (the thermal error), "
    "upper_limit (the posterior's 95%) and suspect (not 0 where a null test fails)."
)
#: hera_pspec's integers for the antennas (0, 1), and for that baseline paired with itself.
_BASELINE, _PAIR = 100101, 100101100101
_COUNTS = "Ntimes Ntpairs Nbltpairs Nblpairs Nspws Npols Nbls"


def write(spectrum: Spectrum, path: Path) -> list[str]:
    bins = quoted_bins(spectrum, "uvpspec")
    assert spectrum.k is not None and spectrum.mK2_factor is not None
    factor, count, channels = spectrum.mK2_factor, len(bins), len(spectrum.freq_Hz)
    covariance = factor**2 * spectrum.covariance[np.ix_(bins, bins)]
    by_bin = {
        "data": factor * spectrum.estimate,
        "stats_P_N": factor * spectrum.noise_bandpower,
        "stats_upper_limit": factor * spectrum.upper_limit,
        "stats_suspect": spectrum.suspect,
    }
    # Between the bins themselves the estimate's window is the identity.
    matrices = {
        "cov_real": covariance,
        "cov_imag": 0 * covariance,
        "window_function": np.eye(count),
    }

    with creating(path) as file:
        file.attrs.update(_header(spectrum, spectrum.k[bins]))
        file.update(_placeholders(spectrum))
        file["spw_dly_array"] = np.zeros(count, np.uint16)
        file["spw_freq_array"] = np.zeros(channels, np.uint16)
        for name, values in by_bin.items():
            label = f"{name}_0" if name.startswith("stats") else f"{name}_spw0"
            file[label] = values[None, bins, None].astype(complex)
        for name, matrix in matrices.items():
            file[f"{name}_spw0"] = matrix[None, :, :, None]
    return remarks(spectrum)


def is_export(path: Path) -> bool:
    return has_attribute(path, "written_by", "hydra-mpi export")


def _header(spectrum: Spectrum, k: Real) -> dict[str, Any]:
    freq_Hz, cosmology = spectrum.freq_Hz, _cosmology(spectrum)
    # The delays that hera_pspec turns into exactly these k, with its own formula for H(z).
    stretch = LINE_21CM_HZ / freq_Hz.mean()
    matter, curvature, vacuum = (cosmology[f"Om_{part}"] for part in "MkL")
    rate = np.sqrt(matter * stretch**3 + curvature * stretch**2 + vacuum)
    length_per_Hz = stretch**2 * speed_of_light / (1e5 * rate * LINE_21CM_HZ)
    one_pol = len({group.pol for group in spectrum.groups}) == 1
    pol_number = spectrum.facts["pol_number"] if one_pol else 1
    return dict.fromkeys(_COUNTS.split(), 1) | {
        "pspec_type": "UVPSpec",
        "written_by": "hydra-mpi export",
        "history": "\n".join([provenance(spectrum), _LAYOUT, *remarks(spectrum)]),
        "Ndlys": len(k),
        "Nspwdlys": len(k),
        "Nfreqs": len(freq_Hz),
        "Nspwfreqs": len(freq_Hz),
        "dly_array": k * length_per_Hz / (2 * np.pi),
        "freq_array": freq_Hz,
        "channel_width": np.full(len(freq_Hz), freq_Hz[1] - freq_Hz[0]),
        "spw_array": np.zeros(1, np.uint16),
        "polpair_array": np.array([101 * (20 + pol_number)], np.int32),
        "scalar_array": np.ones((1, 1)),
        "telescope_location": _location_m(spectrum.facts["latitude_deg"] or 0.0),
        "cosmo": str(cosmology),
        "vis_units": "mK",
        "norm_units": "h^-3 Mpc^3",
        "labels": [np.bytes_("hydra-mpi")],
        "weighting": "iC",
        "norm": "H^-1",
        "taper": "none",
        "cov_model": "hydra-mpi",
        "r_params": "",
        "symmetric_taper": True,
        "folded": False,
        "exact_windows": False,
    }


def _cosmology(spectrum: Spectrum) -> dict[str, float]:
    """Return hera_pspec's parameters. It has no neutrinos or radiation, so they count as matter."""
    ours = spectrum.config.cosmology.build()
    matter, baryons = 1 - ours.Ode0 - ours.Ok0, ours.Ob0 or 0.0
    values = (ours.Ode0, baryons, matter - baryons, matter, ours.Ok0, ours.H0.value)
    names = ("Om_L", "Om_b", "Om_c", "Om_M", "Om_k", "H0")
    return dict(zip(names, map(float, values), strict=True))


def _location_m(latitude_deg: float) -> Real:
    from astropy.coordinates import EarthLocation

    return np.array(
        [x.to_value("m") for x in EarthLocation.from_geodetic(0, latitude_deg).geocentric]
    )


def _placeholders(spectrum: Spectrum) -> Arrays:
    first, last = spectrum.facts["lst_hours"] or (0.0, 0.0)
    lst_rad = np.pi / 12 * ((first + (last - first) % 24 / 2) % 24)
    night = float(spectrum.groups[0].members[0].night or 0)
    arrays: Arrays = {
        "blpair_array": np.array([_PAIR], np.int64),
        "bl_array": np.array([_BASELINE], np.int32),
        "bl_vecs": np.zeros((1, 3)),
        "wgt_spw0": np.ones((1, len(spectrum.freq_Hz), 2, 1)),
        "integration_spw0": np.ones((1, 1)),
        "nsample_spw0": np.ones((1, 1)),
    }
    for which in ("1", "2", "avg"):
        arrays[f"lst_{which}_array"] = np.array([lst_rad])
        arrays[f"time_{which}_array"] = np.array([night])
    return arrays | {f"label_{which}_array": np.zeros((1, 1, 1), np.int32) for which in "12"}
