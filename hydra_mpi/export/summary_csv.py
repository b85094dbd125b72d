"""The summary as CSV: a row for each delay of each baseline."""

import csv
import math
from pathlib import Path
from typing import Any

import numpy as np

from hydra_mpi.data.baseline import Key
from hydra_mpi.results.baseline.posterior import Posterior
from hydra_mpi.results.baseline.run import Run

_FIRST_COLUMNS = "ant1,ant2,pol,delay_ns,median,"
INTERVALS = {"low_95": 0.025, "low_68": 0.16, "high_68": 0.84, "high_95": 0.975}


def write(run: Run, keys: list[Key], path: Path) -> list[str]:
    without_units: dict[str, None] = {}
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        for key in keys:
            posterior = run[key]
            columns = _columns(posterior)
            if key == keys[0]:
                writer.writerow(columns)
            delays = len(posterior.delay_ns)
            writer.writerows(zip(*(cells(v, delays) for v in columns.values()), strict=True))
            if posterior.mK2_factor is None:
                without_units[posterior.units_note] = None
    return list(without_units)


def is_export(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(_FIRST_COLUMNS)) == _FIRST_COLUMNS.encode()


def _columns(p: Posterior) -> dict[str, Any]:
    power = {
        "median": p.median,
        **{name: p.quantile(level) for name, level in INTERVALS.items()},
        "upper_limit": p.upper_limit,
    }
    factor = np.nan if p.mK2_factor is None else p.mK2_factor
    return {
        **p.key._asdict(),
        "delay_ns": p.delay_ns,
        **power,
        "vis_units": p.facts["vis_units"],
        "foreground_dominated": p.foreground_dominated,
        "prior_limited": p.prior_limited,
        "rhat": p.rhat,
        "ess_bulk": p.ess_bulk,
        "ess_tail": p.ess_tail,
        "chisq": p.chisq.mean(),
        "warnings": len(p.warnings),
        "redshift": p.redshift,
        "k_parallel": p.k_parallel,
        "k_perp": p.k_perp,
        **{f"{name}_mK2": factor * values for name, values in power.items()},
        "upper_limit_delta2_mK2": p.upper_limit_delta2_mK2,
        "units_note": p.units_note if p.mK2_factor is None else None,
        "noise_bandpower": p.noise_bandpower,
        "noise_bandpower_mK2": factor * p.noise_bandpower,
        "detected": p.detected,
        "warning_text": " ".join(p.warnings),
    }


def cells(column: Any, length: int) -> list[Any]:
    if isinstance(column, str):
        return [_as_text(column)] * length
    values = np.broadcast_to(np.nan if column is None else column, length).tolist()
    return ["" if math.isnan(value) else value for value in values]


def _as_text(text: str) -> str:
    """Keep a spreadsheet from taking text from a file for a formula."""
    is_formula = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    return "'" + text if is_formula else text
