"""The guide's limit in narrow bins of `k`, beside hera_pspec's on the same files.

Ours is made as the guide makes it, with the config that `scan` proposes. hera_pspec is run as in
`benchmarks.hera_pspec`, and each group's delays are put in the bins of their own `k`.
"""

import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np
import yaml

from benchmarks.hera_pspec import BAND_MHZ, group_powers, night_files
from benchmarks.redundant import distances
from benchmarks.timing import Row
from hydra_mpi import estimate_spectrum
from hydra_mpi.data.offline import offline
from hydra_mpi.numerics import Real
from hydra_mpi.results import Spectrum

K_EDGES = (0.096 + 0.064 * np.arange(43)).round(3)
#: The bins at 0.32 and 0.38 h/Mpc, the lowest that hera_pspec's taper keeps clear of foregrounds.
LOWEST = [3, 4]


def scanned() -> dict:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "hydra_mpi", "scan", *night_files(), "-o", folder]
        command += ["--maps=0", f"--set=data.freq_MHz={BAND_MHZ}"]
        subprocess.run(command, stdout=subprocess.DEVNULL, timeout=1800, check=True)
        return yaml.safe_load(Path(folder, "systematics.yaml").read_text())["systematics"]


def ours(systematics: dict, excess: str = "measure", draws: int = 400) -> Spectrum:
    from hera_pspec.data import DATA_PATH

    return estimate_spectrum(
        night_files(),
        data={"freq_MHz": BAND_MHZ},
        beam={"type": "uvbeam", "file": f"{DATA_PATH}/HERA_NF_dipole_power.beamfits"},
        systematics=systematics,
        spectrum={"k_edges": K_EDGES.tolist(), "exclude": ["53-54"], "excess": excess},
        # The 2σ limit is compared, so the draws need only be enough to be quoted.
        sampler={"chains": 1, "draws": draws, "seed": 1},
    )


def theirs() -> tuple[Real, Real]:
    """Return hera_pspec's (bin,) band powers and thermal errors, in Jy²."""
    found = group_powers()
    freq_Hz = 1e6 * float(np.mean(BAND_MHZ))
    per_rad, per_Hz = distances(freq_Hz)
    k_perp = 2 * np.pi * found.lengths_m * freq_Hz / 299_792_458 / per_rad
    k = np.hypot(k_perp[:, None], 2e-9 * np.pi * found.delay_ns / per_Hz)
    rows = []
    for low, high in pairwise(K_EDGES):
        weights = found.weights[:, None] * ((low < k) & (k <= high))
        weights /= weights.sum()
        variances = (found.of_noise @ weights.T).var(axis=0) / found.weights
        rows.append((np.sum(weights * found.of_groups), np.sqrt(variances.sum())))
    estimate, error = np.transpose(rows)
    return estimate, error


def measure() -> Iterator[Row]:
    with offline(), warnings.catch_warnings(action="ignore"):
        systematics, (peer, peer_error) = scanned(), theirs()
        spectrum, by_noise = ours(systematics), ours(systematics, "ignore", draws=8)
    assert spectrum.k is not None and spectrum.delta2_factor is not None
    unit, peer_limit = spectrum.delta2_factor / 1e4, np.maximum(peer, 0) + 2 * peer_error
    ratios, of_noise = (each.noise_bandpower / peer_error for each in (spectrum, by_noise))
    for at, k in enumerate(spectrum.k):
        state = " (masked)" * int(spectrum.foreground_dominated[at])
        state += " (suspect)" * int(spectrum.suspect[at])
        yield Row(
            f"k = {k:.3f}, in 10⁴ mK², ours and hera_pspec's",
            f"thermal {unit[at] * spectrum.noise_bandpower[at]:.3g} and "
            f"{unit[at] * peer_error[at]:.3g}, ratio {ratios[at]:.2f} "
            f"({of_noise[at]:.2f} under noise weights); 2σ limit "
            f"{unit[at] * spectrum.two_sigma_limit[at]:.3g}{state} and "
            f"{unit[at] * peer_limit[at]:.3g}",
            *(("ratio ≤ 1.2", bool(ratios[at] <= 1.2)) if at in LOWEST else ()),
        )
    best = 100 * np.sqrt(
        np.min((unit * spectrum.two_sigma_limit)[spectrum.quotable], initial=np.inf)
    )
    to_beat = 100 * np.sqrt(np.min(unit * peer_limit))
    yield Row("Lowest 2σ limit", f"({best:.0f} mK)²", f"< ({to_beat:.0f} mK)²", best < to_beat)
