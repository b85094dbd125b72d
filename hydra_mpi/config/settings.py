"""All the settings of a run."""

import secrets
from typing import Self

from hydra_mpi.config.base import Section
from hydra_mpi.config.beam import BeamSettings
from hydra_mpi.config.cosmology import CosmologySettings
from hydra_mpi.config.inputs import DataSettings, NoiseSettings
from hydra_mpi.config.output import OutputSettings
from hydra_mpi.config.sampler import SamplerSettings
from hydra_mpi.config.sky import EorSettings, ForegroundSettings
from hydra_mpi.config.spectrum import SpectrumSettings
from hydra_mpi.config.systematics import SystematicsSettings


class Config(Section):
    data: DataSettings = DataSettings()
    noise: NoiseSettings = NoiseSettings()
    foregrounds: ForegroundSettings = ForegroundSettings()
    eor: EorSettings = EorSettings()
    systematics: SystematicsSettings = SystematicsSettings()
    beam: BeamSettings = BeamSettings()
    cosmology: CosmologySettings = CosmologySettings()
    sampler: SamplerSettings = SamplerSettings()
    spectrum: SpectrumSettings = SpectrumSettings()
    output: OutputSettings = OutputSettings()

    def changed(self, section: str, **values: object) -> Self:
        """Return a copy with other values in one section. They are not validated."""
        return self.model_copy(update={section: getattr(self, section).model_copy(update=values)})

    def seeded(self, seed: int | None = None) -> Self:
        """Fill in a seed that the user left open: this one, or else a new one."""
        if self.sampler.seed is not None:
            return self
        return self.changed("sampler", seed=secrets.randbits(63) if seed is None else seed)
