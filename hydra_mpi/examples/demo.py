"""A small array with cable reflections: simulated, sampled, and set beside the truth."""

import shlex
from pathlib import Path

import numpy as np
import yaml
from matplotlib.figure import Figure
from rich import box
from rich.console import Console
from rich.table import Table

from hydra_mpi import parallel
from hydra_mpi.outputs import claim_folder, filling
from hydra_mpi.plots.canvas import COLOURS, grid, legend_below, log_y
from hydra_mpi.plots.cases import Case, one_case
from hydra_mpi.plots.spectra import draw_spectrum
from hydra_mpi.plots.transforms import delay_power
from hydra_mpi.posterior import open_run
from hydra_mpi.run.sampling import run
from hydra_mpi.simulate import SimulationSettings, simulate
from hydra_mpi.simulate.files import outputs, run_config

SIMULATION = SimulationSettings.model_validate(
    {
        "band": {"channels": 24, "spacing_kHz": 250},
        "times": {"count": 48, "step_s": 150},
        "systematics": {
            "reflections": [
                {"antenna": 0, "delay_ns": 1240, "amplitude": 0.03, "phase_rad": 1.0},
                {"antenna": 2, "delay_ns": 1410, "amplitude": 0.02, "phase_rad": -2.0},
            ]
        },
    }
)
SAMPLER = {"chains": 2, "draws": 400, "burn_in": 30, "seed": 1}


def run_demo(folder: Path) -> int:
    """Run the demo on every rank, and return the exit status. A second call resumes the first."""
    world = parallel.world()
    data, truth, config = outputs(folder / "sky.uvh5")
    world.share(lambda: _prepare(folder, data))
    status = run([str(config)], folder / "run", [])
    if world.rank == 0 and status == 0:
        cases = [one_case(posterior, truth) for posterior in open_run(folder / "run").values()]
        console = Console(markup=False, highlight=False, emoji=False)
        console.print("", _spectra(cases), "", _reflections(cases), sep="\n")
        with filling(folder) as drafts:
            draw(cases).savefig(drafts / "spectrum.png", dpi=100)
        print(f"\nThe plot is {folder / 'spectrum.png'}.")
        print(f"For every figure: hydra-mpi report {shlex.quote(str(folder / 'run'))}")
    return status


def _prepare(folder: Path, data: Path) -> None:
    claim_folder(folder, "demo")
    *_, config = outputs(data)
    if not all(path.exists() for path in outputs(data)):
        print(f"Simulating three baselines with two cable reflections: {data}", flush=True)
        simulate(SIMULATION, data)
    settings = run_config(SIMULATION, data) | {
        "eor": {"prior": "log-uniform", "bounds": [1e-4, 10]},
        "sampler": SAMPLER,
        "output": {"dir": "run", "fields_every": 10},
    }
    with filling(folder) as drafts:
        text = yaml.safe_dump(settings, sort_keys=False, default_flow_style=None)
        (drafts / config.name).write_text(text)


def draw(cases: list[Case]) -> Figure:
    """Draw each baseline's data, and the EoR spectrum that was recovered from under them."""
    title = "The EoR spectrum, recovered from under foregrounds and cable reflections"
    figure, axes = grid(1, len(cases), title, panel=(3.3, 3), gap=(0.12, 0), top=0.75, bottom=1.2)
    spectra = [delay_power(case.in_painted) for case in cases]
    floor = min(case.posterior.quantile(0.025)[_clear(case)].min() for case in cases)
    for place, case, spectrum in zip(axes[0], cases, spectra, strict=True):
        delay_ns = case.posterior.delay_ns
        draw_spectrum(place, [case], (delay_ns[0] - 100, delay_ns[-1] + 100))
        place.plot(delay_ns, spectrum, color=COLOURS[1], lw=1.4, label="Data")
        log_y(place, *spectra, floor)
        place.set_title(f"Baseline {case.label}", fontsize=11)
        place.label_outer()
    legend_below(figure, axes[0, 0])
    return figure


def _clear(case: Case) -> np.ndarray:
    return ~case.posterior.foreground_dominated


def _table(title: str, *headings: str) -> Table:
    table = Table(title=title, title_justify="left", title_style="bold", box=box.SIMPLE_HEAD)
    for index, heading in enumerate(headings):
        table.add_column(heading, justify="right" if index else "left")
    return table


def _spectra(cases: list[Case]) -> Table:
    title = "EoR band power in Jy², at the delays outside the foregrounds"
    table = _table(title, "Baseline", "True", "Recovered", "95% intervals that hold the truth")
    for case in cases:
        assert case.truth is not None
        posterior, clear = case.posterior, _clear(case)
        true = case.truth.bandpower[clear]
        low, high = posterior.quantile(0.025)[clear], posterior.quantile(0.975)[clear]
        held = np.count_nonzero((low <= true) & (true <= high))
        medians = (f"{np.median(values):.4f}" for values in (true, posterior.median[clear]))
        table.add_row(case.label, *medians, f"{held} of {clear.sum()}")
    return table


def _reflections(cases: list[Case]) -> Table:
    headings = "Baseline", "Antenna", "Delay [ns]", "True", "Amplitude", "True"
    table = _table("Cable reflections", *headings)
    for case in cases:
        assert case.truth is not None
        true = {one["antenna"]: one for one in case.truth.reflections}
        for fit in case.posterior.reflections:
            if one := true.get(fit["antenna"]):
                table.add_row(
                    case.label,
                    str(fit["antenna"]),
                    f"{abs(fit['delay_ns']):.1f} ± {fit['delay_std_ns']:.1f}",
                    f"{one['delay_ns']:.1f}",
                    f"{fit['amplitude']:.4f} ± {fit['amplitude_std']:.4f}",
                    f"{one['amplitude']:.4f}",
                )
    return table
