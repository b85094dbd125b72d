"""All the settings of a run."""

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
