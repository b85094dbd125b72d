"""The page of the array's spectrum."""

import os
from contextlib import suppress
from itertools import islice
from pathlib import Path

import numpy as np

from hydra_mpi import plots
from hydra_mpi.array.response.excess_map import ExcessMap
from hydra_mpi.commands.report.folder import Save
from hydra_mpi.commands.report.rendering import config_text, page, picture
from hydra_mpi.errors import InputError
from hydra_mpi.notices import Severity
from hydra_mpi.plots.array import true_bandpowers
from hydra_mpi.results.spectrum import injection, text
from hydra_mpi.results.spectrum.spectrum import Spectrum
from hydra_mpi.simulate.truth import truth_path

MOST_GROUPS = 200
MOST_NAMES = 50
LEVELS = {Severity.NOTE: "good", Severity.TOO_HIGH: "caution", Severity.TOO_LOW: "bad"}


def save_spectrum_page(
    save: Save, spectrum: Spectrum, truth: Path | None, run_page: str | None
) -> str:
    """Save index.html and its figures, and return the verdict with the lowest limit."""
    files: dict[str, bytes] = {}
    pictures = {
        name: picture(files, f"spectrum-{name}", figure, title, caption, vector=True)
        for name, figure, title, caption in (
            (
                "limits",
                plots.array_spectrum(spectrum, truth or _simulated(spectrum)),
                "The spectrum",
                "A bin is a detection if the likelihood excludes zero power at 3 σ. That says "
                "nothing of whether the power is the EoR's.",
            ),
            (
                "nulls",
                plots.array_nulls(spectrum),
                "Null tests",
                "The sky cancels between halves of the nights, of a group's baselines, or of the "
                "times. A bin is suspect if power remains, or if the groups disagree.",
            ),
            (
                "windows",
                plots.array_windows(spectrum),
                "Window functions",
                "An estimate is the mean of the true spectrum under its window.",
            ),
            (
                "wedge",
                plots.array_wedge(spectrum),
                "Power against delay and baseline length",
                "The groups' own estimates. A row that stands out is a reflection or cross-talk. "
                "Power that follows the horizon is the foregrounds'.",
            ),
        )
    }
    if spectrum.config.systematics.coupling:
        pictures["coupling"] = picture(
            files,
            "spectrum-coupling",
            plots.array_coupling(spectrum),
            "The fitted coupling",
            "Each point is the rms over the pairs of one baseline vector. The shaded delays are "
            "those that were fitted. If the curve is still high at their end, raise tail_ns.",
            vector=True,
        )
    if ExcessMap.among(spectrum._arrays):
        pictures["excess"] = picture(
            files,
            "spectrum-excess",
            plots.array_excess(spectrum),
            "Each member's excess power",
            "Members lose weight at the delays where they disagree with their group. Each cell is "
            "the mean over an antenna's baselines, so a bad antenna also tints its partners.",
        )
    verdict = text.verdict(spectrum)
    files["index.html"] = page(
        "spectrum.html",
        name="/".join(spectrum.path.resolve().parts[1:-1][-2:]),
        spectrum=spectrum,
        text=text,
        level=LEVELS[text.severity(spectrum)],
        verdict=verdict,
        pictures=pictures,
        nulls=_null_table(spectrum),
        injected=injection.injection_table(spectrum),
        unseen=injection.UNSEEN,
        groups=sorted(spectrum.groups, key=lambda group: group.length_m)[:MOST_GROUPS],
        most_names=MOST_NAMES,
        run_page=run_page,
        config=config_text(spectrum.config),
    )
    save(files)
    caveat = [text.DISH_CAVEAT] * text.has_rough_beam(spectrum)
    return "\n".join([verdict, *spectrum.warnings[:1], text.headline(spectrum), *caveat])


def _simulated(spectrum: Spectrum) -> np.ndarray | None:
    """Return the true band powers, if a simulation's truth for these data lies beside them."""
    beside = (truth_path(Path(name)) for name in spectrum.facts["files"])
    for path in islice(filter(os.path.exists, beside), 1):
        with suppress(InputError):
            return true_bandpowers(spectrum, path)
    return None


def _null_table(spectrum: Spectrum) -> text.Table:
    checks, states = text.checks_in_sigma(spectrum), text.states(spectrum)
    rows = [
        [
            text.place(spectrum, index),
            *(text.number(sigmas[index], "z.1f") for sigmas in checks.values()),
            text.number(spectrum.noise_ratio[index], ".2f"),
            states[index],
        ]
        for index in np.flatnonzero(~spectrum.foreground_dominated)
    ]
    tests = (f"{name.capitalize()} [σ]" for name in checks)
    title = f"Each test, by bin. One fails beyond {spectrum.facts['threshold']:.1f} σ."
    if pooled := spectrum.facts.get("pooled_nulls"):
        over_all = (text.number(pooled.get(name, np.nan), "z.1f") for name in checks)
        rows.append(["All bins together", *over_all, "", ""])
    return text.Table(title, ["Bin", *tests, "Measured over white noise", ""], rows)
