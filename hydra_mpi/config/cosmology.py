"""The cosmology that turns delays and band powers into k and P(k)."""

from hydra_mpi.config.base import Section


class CosmologySettings(Section):
    name: str = "Planck18"
