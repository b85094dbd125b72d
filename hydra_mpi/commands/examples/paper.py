"""The three cases of Dutta et al., with each of their figures and their table of mixing."""

import csv
import glob
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import yaml
from rich import box
from rich.console import Console
from rich.table import Table

from hydra_mpi import parallel, plots
from hydra_mpi.errors import InputError
from hydra_mpi.outputs import claim_folder, filling
from hydra_mpi.plots.cases import match_truth
from hydra_mpi.plots.mixing import mixing_rows
from hydra_mpi.results import Posterior, open_run
from hydra_mpi.simulate import SimulationSettings, simulate
from hydra_mpi.simulate.truth import truth_path


class PaperCase(NamedTuple):
    label: str
    name: str
    #: `[delay index, fringe-rate index]`.
    modes: list[list[int]]
    #: Of each amplitude, from Table 2 of the paper, which drew 100,000 samples.
    correlation_times: tuple[float, ...]
    ess: tuple[int, ...]


def _modes(first_delay: int, fringe_rate: int) -> list[list[int]]:
    return [[first_delay + step, fringe_rate] for step in range(4)]


CASES = (
    PaperCase("Case I", "case1", _modes(3, 0), (1361.5, 1249.2, 134.6, 135.7), (73, 80, 743, 737)),
    PaperCase(
        "Case II", "case2", _modes(10, 0), (22.3, 15.9, 14.2, 28.2), (4480, 6275, 7018, 3550)
    ),
    PaperCase(
        "Case III", "case3", _modes(3, 20), (1145.5, 850.8, 300.9, 74.2), (87, 118, 332, 1348)
    ),
)
AMPLITUDES = ((1, 4), (2, 3), (3, 2), (4, 1))
NOISE_VARIANCE = 6.47e-4
COLUMNS = (
    "case",
    "parameter",
    "correlation_time",
    "ess_bulk",
    "ess_tail",
    "rhat",
    "paper_correlation_time",
    "paper_ess",
)


def reproduce_paper(
    data: Path | None, folder: Path, overrides: list[str], run: Callable[..., int]
) -> int:
    """Run the cases on every rank, then draw them. Return the exit status."""
    world = parallel.world()
    truths = world.share(lambda: _prepare(data, folder))
    for case in CASES:
        if world.rank == 0:
            print(f"\n{case.label}", flush=True)
        config = str(folder / f"{case.name}.yaml")
        if status := run([config], folder / case.name, overrides):
            return status
    if world.rank == 0:
        posteriors = {
            case.label: next(iter(open_run(folder / case.name).values())) for case in CASES
        }
        with filling(folder) as drafts:
            _write_table(drafts, posteriors)
            _write_figures(drafts, posteriors, truths)
        print(f"The figures and the table are in {folder}.")
    return 0


def simulation(case: PaperCase) -> SimulationSettings:
    """Return the paper's baseline, band, cadence and powers. Every case has the same sky."""
    modes = [{"index": i, "amplitude": b} for i, b in zip(case.modes, AMPLITUDES, strict=True)]
    return SimulationSettings.model_validate(
        {
            "array": {"antennas": 2},
            "band": {"start_MHz": 100, "channels": 60, "spacing_kHz": 169.48},
            "times": {"count": 80, "step_s": 40},
            "eor": {"bandpower": 5.45e-3},
            "foregrounds": {"power": 1.95e4},
            "systematics": {"reflections": [], "modes": modes},
            "noise": {"variance": NOISE_VARIANCE},
            "flags": {"fraction": 0},
        }
    )


def _settings(case: PaperCase, file: str) -> dict[str, Any]:
    return {
        "data": {"files": [glob.escape(file)]},
        "noise": {"variance": NOISE_VARIANCE},
        "foregrounds": {"basis": "legendre", "modes": 10},
        "eor": {"prior": "uniform", "bounds": [1e-7, 1e-1], "time_model": "independent"},
        "systematics": {"modes": case.modes, "prior_std": 100},
        "sampler": {"chains": 4, "draws": 1000, "burn_in": 100, "seed": 1},
        "output": {"dir": case.name, "fields_every": 10},
    }


def _prepare(data: Path | None, folder: Path) -> dict[str, Path | None]:
    """Write each case's config, and its data if none are given. Return each one's truth."""
    names = [f"{case.name}.uvh5" for case in CASES]
    if data is not None and (absent := [name for name in names if not (data / name).is_file()]):
        raise InputError(
            f"{data} does not hold {', '.join(absent)}. Give the folder of the three cases, or no "
            "folder to have them simulated."
        )
    claim_folder(folder, "paper")
    truths = {}
    for case, name in zip(CASES, names, strict=True):
        path = (data or folder / "simulated") / name
        if data is None and not (path.exists() and truth_path(path).exists()):
            print(f"Simulating {case.label}: {path}", flush=True)
            simulate(simulation(case), path)
        beside = (truth_path(path), path.with_name("truth.npz"))
        truths[case.label] = next((truth for truth in beside if truth.is_file()), None)
        file = f"simulated/{name}" if data is None else str(path.resolve())
        text = yaml.safe_dump(_settings(case, file), sort_keys=False, default_flow_style=None)
        with filling(folder) as drafts:
            (drafts / f"{case.name}.yaml").write_text(text)
    return truths


def _write_figures(
    folder: Path, posteriors: dict[str, Posterior], paths: dict[str, Path | None]
) -> None:
    try:
        truths = {label: match_truth(posteriors[label], path) for label, path in paths.items()}
    except InputError as error:
        print(f"Note: no truth is overlaid. {error}")
        truths = dict.fromkeys(paths)
    third = posteriors["Case III"], truths["Case III"]
    figures = {
        "figure1-components": lambda: plots.components(*third),
        "figure2-data": lambda: plots.data_maps(posteriors, truths),
        "figure3-sky": lambda: plots.sky_recovery(posteriors, truths),
        "figure4-component-spectra": lambda: plots.component_spectra(*third),
        "figure5-residuals": lambda: plots.residuals(posteriors, truths),
        "figure6-corner": lambda: plots.corner(posteriors, truths),
        "figure7-delay-spectrum": lambda: plots.delay_spectrum(posteriors, truths),
        "figure8-correlation": lambda: plots.correlation(posteriors),
        "table2": lambda: plots.mixing_table(posteriors),
    }
    for name, draw in figures.items():
        draw().savefig(folder / f"{name}.png", dpi=120)


def _write_table(folder: Path, posteriors: dict[str, Posterior]) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    headings = "Case", "Parameter", "Correlation time", "in the paper", "ESS", "in the paper"
    for index, heading in enumerate(headings):
        table.add_column(heading, justify="right" if index > 1 else "left", no_wrap=index < 2)
    with (folder / "table2.csv").open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(COLUMNS)
        for case in CASES:
            *amplitudes, slowest = mixing_rows(posteriors[case.label])
            printed = zip(case.correlation_times, case.ess, strict=True)
            for row in (*amplitudes, slowest):
                time, ess = ("", "") if row is slowest else next(printed, ("", ""))
                writer.writerow([case.label, *row, time, ess])
                name, our_time, our_ess, *_ = row.cells()
                table.add_row(
                    case.label, name.split(":")[0], our_time, str(time), our_ess, str(ess)
                )
            table.add_section()
    Console(markup=False, highlight=False).print(table)
