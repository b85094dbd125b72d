"""A small redundant array with a cable reflection, analysed and set beside the truth."""

import shlex
from collections.abc import Callable
from pathlib import Path

import numpy as np
import yaml
from rich import box
from rich.console import Console
from rich.table import Table

from hydra_mpi.errors import InputError
from hydra_mpi.outputs import claim_folder, filling
from hydra_mpi.plots.array import array_spectrum, true_bandpowers
from hydra_mpi.plots.cases import Case, one_case
from hydra_mpi.results import Spectrum, open_run, open_spectrum
from hydra_mpi.simulate import SimulationSettings, simulate
from hydra_mpi.simulate.files import night_paths, outputs, run_config
from hydra_mpi.workflow.stopping import stoppable

#: The EoR falls with delay, from above the array's noise to below it.
SIMULATION = SimulationSettings.model_validate(
    {
        "array": {"antennas": 7, "baselines": 12},
        "band": {"channels": 32, "spacing_kHz": 200},
        "times": {"count": 48, "step_s": 150, "nights": 2},
        "eor": {"bandpower": 0.01, "slope": -3},
        "noise": {"variance": 0.02},
        "systematics": {
            "reflections": [{"antenna": 0, "delay_ns": 1240, "amplitude": 0.03, "phase_rad": 1.0}]
        },
    }
)
SAMPLER = {"chains": 2, "draws": 800, "burn_in": 30, "seed": 1}
K_EDGES = [0.1, 0.3, 0.45, 0.6, 0.75, 0.9, 1.05, 1.2, 1.35]
#: `run` samples these, on the first night.
BASELINES = [[0, 1], [0, 2]]


def run_demo(folder: Path, run_on: Callable[..., int], spectrum_on: Callable[..., int]) -> int:
    """Run the demo on every rank, and return the exit status. A second call resumes the first."""
    with stoppable() as (world, halt):
        world.share(lambda: _prepare(folder))
        status = run_on(world, halt, [str(folder / "run.yaml")], None, [])
        if status == 0:
            world.share(print)
            status = spectrum_on(world, halt, [str(folder / "sky.yaml")], None, [])
    if world.rank == 0 and status == 0:
        _show(folder)
    return status


def _prepare(folder: Path) -> None:
    claim_folder(folder, "demo")
    data, truth, config = outputs(folder / "sky.uvh5")
    nights = night_paths(SIMULATION, data)
    if (folder / "run").exists() and not (folder / "run.yaml").exists():
        raise InputError(
            f"{folder} holds an earlier version's demo. Remove it, or give another -o."
        )
    if not all(path.exists() for path in (*nights, truth)):
        print(f"Simulating 12 baselines on two nights, with a reflection: {data}", flush=True)
        simulate(SIMULATION, data)
    shared = run_config(SIMULATION, data) | {"sampler": SAMPLER}
    configs = {
        config.name: shared | {"spectrum": {"k_edges": K_EDGES}, "output": {"dir": "limit"}},
        "run.yaml": shared
        | {
            "data": {"files": [data.name], "baselines": BASELINES},
            "eor": {"bin_width_ns": 470},
            "output": {"dir": "run", "fields_every": 10},
        },
    }
    with filling(folder) as drafts:
        for name, settings in configs.items():
            text = yaml.safe_dump(settings, sort_keys=False, default_flow_style=None)
            (drafts / name).write_text(text)


def _show(folder: Path) -> None:
    _, truth, _ = outputs(folder / "sky.uvh5")
    cases = [one_case(posterior, truth) for posterior in open_run(folder / "run").values()]
    spectrum = open_spectrum(folder / "limit")
    console = Console(markup=False, highlight=False, emoji=False)
    console.print("", _reflections(cases), _recovery(spectrum, truth), sep="\n")
    with filling(folder) as drafts:
        array_spectrum(spectrum, truth).savefig(drafts / "spectrum.png", dpi=120)
    print(f"The plot is {folder / 'spectrum.png'}. For every figure:")
    for name in ("limit", "run"):
        print(f"hydra-mpi report {shlex.quote(str(folder / name))}")


def _table(title: str, *headings: str) -> Table:
    table = Table(title=title, title_justify="left", title_style="bold", box=box.SIMPLE_HEAD)
    for index, heading in enumerate(headings):
        table.add_column(heading, justify="right" if index else "left")
    return table


def _recovery(spectrum: Spectrum, truth: Path) -> Table:
    assert spectrum.k is not None and spectrum.delta2_factor is not None
    table = _table("The array's Δ² in mK²", "k [h/Mpc]", "True", "Estimate", "Difference [σ]")
    true, estimate, error = spectrum.delta2_factor * np.array(
        [true_bandpowers(spectrum, truth), spectrum.estimate, spectrum.error]
    )
    for index in np.flatnonzero(~spectrum.foreground_dominated):
        table.add_row(
            f"{spectrum.k[index]:.2f}" + " (suspect)" * int(spectrum.suspect[index]),
            f"{true[index]:,.0f}",
            f"{estimate[index]:,.0f} ± {error[index]:,.0f}",
            f"{(estimate - true)[index] / error[index]:+.1f}",
        )
    return table


def _reflections(cases: list[Case]) -> Table:
    headings = "Baseline", "Antenna", "Delay [ns]", "True", "Amplitude", "True"
    table = _table("The cable reflection, from single baselines", *headings)
    for case in cases:
        assert case.truth is not None
        true = {one["antenna"]: one for one in case.truth.reflections}
        for fit in case.posterior.reflections:
            if fit["antenna"] is not None and (one := true.get(fit["antenna"])):
                table.add_row(
                    case.label,
                    str(fit["antenna"]),
                    f"{abs(fit['delay_ns']):.1f} ± {fit['delay_std_ns']:.1f}",
                    f"{one['delay_ns']:.1f}",
                    f"{fit['amplitude']:.4f} ± {fit['amplitude_std']:.4f}",
                    f"{one['amplitude']:.4f}",
                )
    return table
