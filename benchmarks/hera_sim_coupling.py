"""The simulator's mutual coupling beside hera_sim's `MutualCoupling`.

hera_sim takes a reflection coefficient for each channel. It is read from one pair of antennas, and
hera_sim then makes every other pair's coupling, and the visibilities, by itself. Its model is of
first order, so the two should differ by `X V X†` alone: by a share in proportion to the coupling.
"""

from collections.abc import Iterator

import numpy as np

from benchmarks.timing import Row
from hydra_mpi.simulate import SimulationSettings, simulate_nights

ARRAY = {
    "array": {"antennas": [[0, 0], [14.6, 0], [7, 13], [-31, 9], [60, -22]]},
    "band": {"channels": 32},
    "times": {"count": 6, "step_s": 600},
    "eor": {"sky": "independent"},
    "autos": {"level_Jy": 1e4, "variation": 0.2},
    "noise": {"variance": 1e-20},
    "systematics": {"reflections": []},
    "flags": {"fraction": 0},
}


def differences(amplitude: float) -> tuple[float, float]:
    """Return the relative rms difference of `X`, and of what it adds to the visibilities."""
    from hera_sim.sigchain import MutualCoupling
    from pyuvdata.analytic_beam import UniformBeam

    (clean,), _ = simulate_nights(SimulationSettings(**ARRAY))
    coupling = {"amplitude": amplitude, "scatter": 0}
    (coupled,), truth = simulate_nights(SimulationSettings(**ARRAY, coupling=coupling))
    for uvdata in (clean, coupled):
        uvdata.reorder_blts("time")
    ours = truth.faults["coupling"]

    freq_GHz = clean.freq_array / 1e9
    model = {
        "array_layout": dict(enumerate(clean.telescope.get_enu_antpos())),
        "uvbeam": UniformBeam(),
        "omega_p": np.ones(len(freq_GHz)),
    }
    unit = MutualCoupling.build_coupling_matrix(freq_GHz, **model)[0, :, ::2, ::2]
    reflection = ours[:, 0, 1] / unit[:, 0, 1]
    added = MutualCoupling(
        **model,
        reflection=reflection,
        ant_1_array=clean.ant_1_array,
        ant_2_array=clean.ant_2_array,
        pol_array=np.array([-5]),
        use_numba=False,
    )(freq_GHz, clean.data_array)
    compared = (
        (ours, reflection[:, None, None] * unit),
        (coupled.data_array - clean.data_array, added),
    )
    matrix, vis = (np.linalg.norm(one - other) / np.linalg.norm(other) for one, other in compared)
    return matrix, vis


def measure() -> Iterator[Row]:
    for amplitude in (1e-2, 1e-4, 1e-6):
        matrix, vis = differences(amplitude)
        yield Row(
            f"Coupling of {amplitude:g}: difference from hera_sim in `X`, and in what it adds",
            f"{matrix:.1e}, {vis:.1e}",
            f"under {3 * amplitude:g}, the second order",
            bool(max(matrix, vis) < 3 * amplitude),
        )
