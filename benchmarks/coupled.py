"""What the studies of the coupling share: the mock, a smaller one, and their analysis."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from hydra_mpi import estimate_spectrum
from hydra_mpi.config.values import validate
from hydra_mpi.data import Catalog
from hydra_mpi.data.formats.files import held_in_memory
from hydra_mpi.results import Spectrum
from hydra_mpi.simulate import SimulationSettings, simulate_nights
from hydra_mpi.workflow.spectrum.request import read_request, uncoupled

MOCK = yaml.safe_load(Path(__file__).with_name("mock.yaml").read_text())
EDGES_NS = [300, 500, 700, 900, 2050, 2560]
FITTED = {"coupling": {"tail_ns": 450}}
#: One night of two rows of five dishes, with the mock's band and track in half as many samples.
SMALL = {
    "array": {"antennas": [[14.6 * (x + y / 2), 12.644 * y] for y in (0, 1) for x in range(5)]},
    "band": {"channels": 32, "spacing_kHz": 390.625},
    "times": {"count": 64, "step_s": 160, "nights": 1},
    "eor": {"bandpower": 2e-4},
    "noise": {"variance": 0.0225},
    "flags": {"channels": [20]},
}
SMALL_EDGES_NS = [300, 500, 700, 900, 1280]


def settings(*changes: dict[str, Any], seed: int = 0) -> SimulationSettings:
    values = dict(MOCK)
    for change in changes:
        values |= {name: values.get(name, {}) | section for name, section in change.items()}
    return SimulationSettings(**values, seed=seed)


def mock(*changes: dict[str, Any], seed: int = 0) -> list[Any]:
    return simulate_nights(settings(*changes, seed=seed)).nights


def analysed(
    nights: list[Any], fitted: bool = True, edges_ns: list[int] = EDGES_NS, longest_m: float = 30
) -> Spectrum:
    with warnings.catch_warnings(action="ignore"):
        return estimate_spectrum(
            nights,
            data={"length_m": [0, longest_m]},
            spectrum={"delay_edges_ns": edges_ns},
            systematics=FITTED if fitted else None,
            sampler={"chains": 1, "draws": 1000, "seed": 1},
        )


def corrected(night: Any) -> Catalog:
    """Return the catalog that reads one night without its coupling."""
    config = validate({"systematics": FITTED}, Path.cwd())
    request = uncoupled(read_request(config, [], [held_in_memory(night, "night")]))
    return next(iter(request.nights.catalogs.values()))


def errors(spectrum: Spectrum) -> np.ndarray:
    return np.sqrt(spectrum.covariance.diagonal())


def listed(values: Any, form: str = ".2f") -> str:
    return ", ".join(format(value, form) for value in values)


def described(spectrum: Spectrum) -> str:
    """Return each bin's estimate and limit in 10⁻⁶ Jy², with a star if it is not quotable."""
    columns = 1e6 * np.array([spectrum.estimate, errors(spectrum), spectrum.upper_limit])
    return ", ".join(
        f"{value:.0f} ± {error:.0f} (< {limit:.0f}){'' if quotable else '*'}"
        for (value, error, limit), quotable in zip(columns.T, spectrum.quotable, strict=True)
    )
