"""The array's spectrum as CSV: a row for each bin."""

import csv
from pathlib import Path
from typing import Any

import numpy as np

from hydra_mpi.export.remarks import remarks
from hydra_mpi.export.summary_csv import INTERVALS, cells
from hydra_mpi.results.spectrum.spectrum import Spectrum
from hydra_mpi.results.spectrum.text import checks_in_sigma, units_text

_FIRST_COLUMNS = b"k,k_low,k_high,delay_ns,"


def write(spectrum: Spectrum, path: Path) -> list[str]:
    columns, bins = _columns(spectrum), len(spectrum.estimate)
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(columns)
        writer.writerows(zip(*(cells(values, bins) for values in columns.values()), strict=True))
    return remarks(spectrum)


def is_export(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(_FIRST_COLUMNS)) == _FIRST_COLUMNS


def _columns(s: Spectrum) -> dict[str, Any]:
    quoted = np.where(s.foreground_dominated, np.nan, 1)
    unknown = np.full(len(s.edges), np.nan)
    power = {
        "estimate": s.estimate,
        "error": s.error,
        "thermal_error": s.noise_bandpower,
        "median": quoted * s.median,
        **{name: quoted * s.quantile(level) for name, level in INTERVALS.items()},
        "upper_limit": quoted * s.upper_limit,
        "two_sigma_limit": quoted * s.two_sigma_limit,
    }
    k_edges = unknown if s.k_edges is None else s.k_edges
    delay_edges_ns = s.edges if s.binned_in == "delay" else unknown
    to_power = quoted * (s.mK2_factor or np.nan)
    to_delta2 = quoted * (np.nan if s.delta2_factor is None else s.delta2_factor)
    checks = checks_in_sigma(s)
    return {
        "k": s.k,
        "k_low": k_edges[:-1],
        "k_high": k_edges[1:],
        "delay_ns": s.delay_ns,
        "delay_low_ns": delay_edges_ns[:-1],
        "delay_high_ns": delay_edges_ns[1:],
        "redshift": s.redshift,
        "foreground_dominated": s.foreground_dominated,
        "suspect": s.suspect,
        "detected": s.detected,
        **{f"{name}_delta2_mK2": to_delta2 * values for name, values in power.items()},
        **{f"{name}_mK2": to_power * values for name, values in power.items()},
        **power,
        "vis_units": s.facts["vis_units"],
        **{f"null_{name}_sigma": checks.get(name) for name in ("nights", "baselines", "times")},
        "disagreement_sigma": s.disagreement,
        "recovered": s.recovered,
        "recovered_error": s.recovered_error,
        "rhat": s.rhat,
        "ess_bulk": s.ess_bulk,
        "ess_tail": s.ess_tail,
        "warnings": len(s.warnings),
        "warning_text": " ".join(s.warnings),
        "note_text": " ".join(s.notices),
        "units_note": units_text(s),
        # New columns go last, so that a script that counts them keeps working.
        "quotable": s.quotable,
        "signal_loss": s.signal_loss,
        "cross_estimate": s.cross_estimate,
        "cross_error": s.cross_error,
    }
