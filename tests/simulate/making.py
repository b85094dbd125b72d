"""Small arrays with one fault at a time."""

from hydra_mpi.simulate import SimulationSettings
from hydra_mpi.simulate.observation import Observation

POSITIONS_M = [(0, 0), (14.6, 0), (29.2, 0), (5, 40)]
SMALL = {
    "array": {"antennas": POSITIONS_M},
    "band": {"channels": 32},
    "times": {"count": 10, "step_s": 600},
    "eor": {"sky": "independent"},
    "foregrounds": {"sources": 30},
    "systematics": {"reflections": []},
    "flags": {"fraction": 0},
}


def observation(**sections):
    return Observation(SimulationSettings(**SMALL | sections))


def night(number=0, **sections):
    return observation(**sections).stacked(number)
