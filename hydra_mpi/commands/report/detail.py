"""One baseline's page."""

from pathlib import Path

import numpy as np

from hydra_mpi import plots
from hydra_mpi.checks.standing import Row, checks
from hydra_mpi.commands.report.rendering import page, picture, stem
from hydra_mpi.errors import InputError
from hydra_mpi.plots.cases import match_truth
from hydra_mpi.plots.mixing import HEADINGS, mixing_rows
from hydra_mpi.results import Posterior, Run
from hydra_mpi.results.baseline.limits import lowest_limit
from hydra_mpi.results.baseline.reflections import remark_on
from hydra_mpi.simulate.truth import Truth, truth_path


def find_truths(run: Run) -> list[Path]:
    """Return the truths that lie beside the run's input files."""
    inputs = [entry for entry in run.facts.get("inputs", ()) if entry["key"] == "data.files"]
    paths = [truth_path(Path(entry["path"])) for entry in inputs]
    return [path for path in paths if path.is_file()]


def detail_page(posterior: Posterior, row: Row, truths: list[Path]) -> dict[str, bytes]:
    """Return the files of a baseline's page, by name."""
    truth, truth_note = first_truth(posterior, truths)
    units = "mK2" if posterior.mK2_factor else "data"
    figures = {
        "spectrum": (
            lambda: plots.delay_spectrum(posterior, truth, units=units),  # type: ignore[arg-type]
            "Delay spectrum",
            "A point is a 3 σ detection of any power that the model lacks. An arrow is a limit.",
        ),
        "component-spectra": (
            lambda: plots.component_spectra(posterior, truth),
            "Spectra of the components",
            "The power of each posterior mean, tapered. What the model leaves should be flat, and "
            "at or under the noise. A peak there is a systematic that is not modelled.",
        ),
        "data": (
            lambda: plots.data_maps(posterior, truth),
            "Sky and data",
            "Flags are in-painted. Arrowheads point to the modelled systematics.",
        ),
        "components": (
            lambda: plots.components(posterior, truth),
            "Components",
            "Posterior means. Transforms to delay and fringe rate have a Blackman–Harris taper. "
            "At the foreground delays only the sum of EoR and foregrounds is measured.",
        ),
        "sky": (
            lambda: plots.sky_recovery(posterior, truth),
            "Recovered sky",
            "The EoR plus the foregrounds, without the systematics.",
        ),
        "residuals": (
            lambda: plots.residuals(posterior, truth),
            "Residuals",
            "Data − model should look like noise. Flags and gaps are grey.",
        ),
        "corner": (
            lambda: plots.corner(posterior, truth),
            "Systematics amplitudes",
            "Contours hold 68.3%, 95.4% and 99.7%, as far as there are draws enough to place them.",
        ),
        "correlation": (
            lambda: plots.correlation(posterior),
            "Foregrounds and systematics",
            "Bright cells off the two diagonal blocks are modes that the data cannot separate.",
        ),
        "traces": (
            lambda: plots.traces(posterior, truth),
            "Traces",
            "The slowest parameters, after burn-in. The chains should overlap, and not drift.",
        ),
    }
    files: dict[str, bytes] = {}
    name = stem(posterior.key)
    pictures = {
        part: picture(files, f"{name}-{part}", draw(), title, caption)
        for part, (draw, title, caption) in figures.items()
    }
    is_point = posterior.chisq.size == 1
    files[f"{name}.html"] = page(
        "baseline.html",
        posterior=posterior,
        row=row,
        limit=lowest_limit(posterior),
        checks=checks(posterior, row),
        truth=truth,
        truth_note=truth_note,
        pictures=pictures,
        remark_on=remark_on,
        headings=HEADINGS,
        mixing=[] if is_point else [line.cells() for line in mixing_rows(posterior)],
        limits=_limits(posterior),
    )
    return files


def first_truth(posterior: Posterior, paths: list[Path]) -> tuple[Truth | None, str | None]:
    note = None
    for path in paths:
        try:
            return match_truth(posterior, path), f"The truth is from {path}."
        except InputError as error:
            note = f"No truth is overlaid. {error}"
    return None, note


def _limits(posterior: Posterior) -> list[dict]:
    """Return a row for each delay."""
    p = posterior
    columns = {
        "delay_ns": p.delay_ns,
        "k": p.k,
        "low": p.quantile(0.025),
        "median": p.median,
        "high": p.quantile(0.975),
        "limit": p.upper_limit,
        "noise": p.noise_bandpower,
        "limit_mK2": p.upper_limit_mK2,
        "limit_delta2": p.upper_limit_delta2_mK2,
        "mark": np.select(
            [p.foreground_dominated, p.prior_limited, p.detected],
            ["foreground-dominated", "prior-limited", "detected"],
            "",
        ),
    }
    return [
        {name: None if values is None else values[at] for name, values in columns.items()}
        for at in range(len(p.delay_ns))
    ]
