"""The second stage's result, with the data behind it, as a `Spectrum` that is not yet judged."""

import json
from dataclasses import astuple
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.constants import speed_of_light

from hydra_mpi.array.solve.result import ArraySpectrum
from hydra_mpi.config import Config
from hydra_mpi.data.baseline import Layout
from hydra_mpi.numerics import Arrays, Real
from hydra_mpi.results.baseline.file import _to_json
from hydra_mpi.results.baseline.summarise import LEVELS, _quantiles
from hydra_mpi.results.diagnostics import diagnose
from hydra_mpi.results.spectrum.observed import Observed
from hydra_mpi.results.spectrum.spectrum import (
    COSTS,
    LOSSES,
    NO_NIGHT,
    NULLS,
    Spectrum,
    SpectrumFacts,
    band_record,
    most_cautious,
)
from hydra_mpi.results.units import Units, convert
from hydra_mpi.version import __version__

_COPIED = """edges k delay_ns estimate covariance noise_bandpower noise_ratio window window_edges
window_k disagreement suspect foreground_dominated detected loss_error cross_estimate
cross_error"""


def assemble_spectrum(
    path: Path, result: ArraySpectrum, observed: Observed, config: Config
) -> Spectrum:
    """Return it just as it would be read back from `path`."""
    facts = _facts(result, observed, config)
    arrays = {name: np.array(values) for name, values in _arrays(result, observed, facts).items()}
    for values in arrays.values():
        values.flags.writeable = False
    return Spectrum(path, arrays, json.loads(_to_json(facts)), (), config.model_dump_json())


def group_units(layout: Layout, uvw_m: Real | None, pol: str, config: Config) -> Units:
    """Return the conversion of one group's delays and band powers."""
    record = band_record(layout.freq_Hz, vars(layout), pol)
    if uvw_m is not None:
        record.arrays["uvw_m"] = uvw_m
    return convert(record, config.cosmology, config.beam)


def _facts(result: ArraySpectrum, observed: Observed, config: Config) -> SpectrumFacts:
    layout = observed.layout
    pols = sorted({group.pol for group in observed.groups})
    return SpectrumFacts(
        code_version=__version__,
        files=list(observed.files),
        telescope=observed.telescope,
        lst_hours=observed.lst_hours,
        vis_units=layout.vis_units,
        pol_convention=layout.pol_convention,
        dish_diameter_m=layout.dish_diameter_m,
        latitude_deg=layout.latitude_deg,
        pol_number=layout.pol_number,
        left_out=dict(observed.left_out),
        binned_in=result.binned_in,
        threshold=result.threshold,
        contributions=[astuple(one) for one in result.contributions],
        sidelobes=result.sidelobes,
        unmeasured_noise=result.unmeasured_noise,
        scatter=result.draws.scatter,
        evaluations=result.draws.evaluations,
        acceptance=result.draws.acceptance,
        decoherence=float(np.mean(result.losses.get("non_redundancy", 0))),
        pooled_nulls=result.pooled_nulls,
        units=most_cautious([group_units(layout, None, pol, config) for pol in pols]),
    )


def _arrays(result: ArraySpectrum, observed: Observed, facts: SpectrumFacts) -> Arrays:
    draws, unknown = result.draws.bandpower, np.full(3, np.nan)
    arrays = {name: getattr(result, name) for name in _COPIED.split()}
    arrays |= {NULLS + name: values for name, values in result.nulls.items()}
    arrays |= {LOSSES + name: values for name, values in result.losses.items()}
    arrays |= {COSTS + name: values for name, values in result.costs.items()}
    arrays |= diagnose(draws)._asdict() | {
        "bandpower": draws,
        "quantile_levels": LEVELS,
        "quantiles": _quantiles(draws),
        "freq_Hz": observed.layout.freq_Hz,
        "members": _members(observed),
        "groups/pol": [group.pol.encode() for group in observed.groups],
        "groups/vector_m": [unknown if g.uvw_m is None else g.uvw_m for g in observed.groups],
    }
    for name in ("estimate", "error", "delay_edges_ns"):
        arrays[f"groups/{name}"] = [getattr(group, name) for group in result.groups]
    arrays = {name: np.asarray(values) for name, values in arrays.items() if values is not None}
    return arrays if result.k is None else arrays | _wave_numbers(result, arrays, facts)


def _wave_numbers(result: ArraySpectrum, arrays: Arrays, facts: SpectrumFacts) -> Arrays:
    """Return `k_perp`, averaged over the groups by their weight, and delay bins' edges in `k`."""
    per_rad, per_ns = facts["units"]["length_per_rad"], facts["units"]["k_parallel_per_ns"]
    assert per_rad is not None and per_ns is not None
    weights = np.nansum((result.noise_bandpower / arrays["groups/error"]) ** 2, axis=1) + 1e-30
    squares_m2 = np.nansum(arrays["groups/vector_m"] ** 2, axis=1)
    wavelength_m = speed_of_light / arrays["freq_Hz"].mean()
    wavelengths = np.average(squares_m2, weights=weights) ** 0.5 / wavelength_m
    k_perp = np.array(2 * np.pi * wavelengths / per_rad)
    if result.binned_in == "k":
        return {"k_perp": k_perp}
    k_edges = np.hypot(per_ns * result.edges, k_perp)
    return {"k_perp": k_perp, "k_edges": k_edges}


def _members(observed: Observed) -> NDArray[np.void]:
    rows = [
        (name.encode(), index, *key[:2], key.pol.encode(), NO_NIGHT if night is None else night)
        for index, group in enumerate(observed.groups)
        for name, key, night in group.members
    ]
    columns = [np.array(column) for column in zip(*rows, strict=True)]
    names = ("name", "group", "ant1", "ant2", "pol", "night")
    return np.array(rows, [(name, one.dtype) for name, one in zip(names, columns, strict=True)])
