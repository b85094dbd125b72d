"""Simulated visibilities, with the truth beside them."""

from hydra_mpi.simulate.files import simulate
from hydra_mpi.simulate.nights import simulate_nights
from hydra_mpi.simulate.observation import make_baselines
from hydra_mpi.simulate.settings import SimulationSettings

__all__ = ["SimulationSettings", "make_baselines", "simulate", "simulate_nights"]
