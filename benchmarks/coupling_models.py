"""Coupling that is not the fit's own model: hera_sim's, a longer tail, and a drift.

hera_sim's is applied to hera_pspec's `sim4.uvh5`, which has the foregrounds of 30 antennas for 27
minutes. Only the EoR and the noise that are added to it are ours.
"""

import warnings
from collections.abc import Iterator
from importlib.resources import files
from typing import Any

import numpy as np

from benchmarks.coupled import analysed, described, mock
from benchmarks.coupling_coverage import campaign
from benchmarks.timing import Row
from hydra_mpi.data.offline import offline
from hydra_mpi.numerics import complex_normal

EDGES_NS = [300, 500, 700, 1000, 1500]
TRUTH, NOISE_JY = 2e-5, 0.01
SKIES = 8
#: Of `X` at the shortest spacing. An Airy beam is so faint at the horizon that it gives 0.02%.
SIZE = 0.003


def their_sky() -> Any:
    from pyuvdata import UVData

    sky = UVData.from_file(files("hera_pspec") / "data/sim4.uvh5", run_check=False)
    sky.conjugate_bls("ant1<ant2")
    sky.reorder_blts("time")
    sky.telescope.antenna_diameters = np.full(sky.telescope.Nants, 14.0)
    (eor,) = mock(
        {
            "array": {"antennas": sky.telescope.get_enu_antpos()[:, :2].round(3).tolist()},
            "band": {"start_MHz": 100, "channels": 60, "spacing_kHz": 1000 / 3},
            "times": {"count": 40, "step_s": 40, "nights": 1},
            "eor": {"bandpower": TRUTH},
            "foregrounds": {"power": 0, "diffuse_power": 0, "bright": []},
            "noise": {"variance": 1e-14},
            "gains": {"errors": []},
            "coupling": {"amplitude": 0},
            "flags": {"fraction": 0, "channels": []},
        }
    )
    eor.reorder_blts("time")
    assert np.array_equal(eor.baseline_array, sky.baseline_array)
    crosses = sky.ant_1_array != sky.ant_2_array
    sky.data_array[crosses] += eor.data_array[crosses]
    return sky


def their_coupling(sky: Any) -> Any:
    """Return what hera_sim's two models add."""
    from hera_sim.interpolators import Beam, Reflection
    from hera_sim.sigchain import MutualCoupling, OverAirCrossCoupling
    from pyuvdata import AiryBeam

    freq_GHz, layout = sky.freq_array / 1e9, dict(enumerate(sky.telescope.get_enu_antpos()))
    matrix = MutualCoupling.build_coupling_matrix(
        freq_GHz,
        layout,
        AiryBeam(diameter=14),
        reflection=Reflection("HERA_H4C_REFLECTIONS.npz"),
        omega_p=Beam("HERA_H4C_BEAM_INTEGRALS.npz", interpolator="interp1d"),
    )
    matrix *= SIZE / np.sqrt(np.mean(abs(matrix[0, :, 0, 2]) ** 2))
    ends = {"ant_1_array": sky.ant_1_array, "ant_2_array": sky.ant_2_array}
    added = MutualCoupling(
        **ends,
        pol_array=np.array([-5]),
        array_layout=layout,
        coupling_matrix=matrix,
        use_numba=False,
    )(freq_GHz, sky.data_array)
    rng = np.random.default_rng(1)
    over_air = OverAirCrossCoupling(
        emitter_pos=np.array([-100.0, 20, 0]),
        cable_delays={antenna: rng.normal(600, 20) for antenna in layout},
        max_delay=1400,
        rng=rng,
    )
    for pair in sky.get_antpairs():
        autos = (sky.get_data(antenna, antenna) for antenna in pair)
        added[sky.antpair2ind(pair), :, 0] += over_air(freq_GHz, pair, layout, *autos)
    return added


def with_hera_sim() -> Iterator[Row]:
    with offline(), warnings.catch_warnings(action="ignore"):
        sky = their_sky()
        added = their_coupling(sky)
    crosses = sky.ant_1_array != sky.ant_2_array
    noise = complex_normal(np.random.default_rng(2), sky.data_array[crosses].shape)
    sky.data_array[crosses] += NOISE_JY * noise
    yield Row("hera_sim's sky, without coupling", described(analysed([sky], False, EDGES_NS, 15)))
    sky.data_array += added
    yield Row(f"With its coupling of {SIZE:.1%}", described(analysed([sky], False, EDGES_NS, 15)))
    ours = analysed([sky], True, EDGES_NS, 15)
    holds = bool(np.all(ours.upper_limit >= TRUTH))
    yield Row("Fitted", described(ours), f"limits over {1e6 * TRUTH:.0f}", holds)


def measure() -> Iterator[Row]:
    yield from with_hera_sim()
    yield from campaign("A tail of 900 ns", {"coupling": {"tail_ns": 900}}, range(200, 200 + SKIES))
    yield from campaign("A drift of 10%", {"coupling": {"drift": 0.1}}, range(300, 300 + SKIES))
