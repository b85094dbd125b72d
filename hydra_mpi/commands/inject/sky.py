"""A sky of sources on the sphere, stored for every baseline vector, at any LST.

A drift scan repeats each sidereal day, and holds only so many harmonics of the Earth's turn. So a
file of those harmonics gives the visibilities exactly, at any night's times.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
from scipy import fft
from scipy.constants import speed_of_light

from hydra_mpi.array import Group
from hydra_mpi.config import Config
from hydra_mpi.errors import InputError
from hydra_mpi.model.beam import DISH_FWHM, FWHM_PER_SIGMA
from hydra_mpi.numerics import Complex, Real
from hydra_mpi.simulate.eor import flat_sky
from hydra_mpi.simulate.instrument import Instrument
from hydra_mpi.simulate.rings import ring_pixels
from hydra_mpi.simulate.settings import ArraySettings
from hydra_mpi.store.files import reading, whole_file

#: A rank makes this many vectors at a time. Drawing the sources costs about as much as three more.
CHUNK = 16


@dataclass(frozen=True)
class SkyModel:
    """All that the skies share. Each has a band power of 1 at every delay."""

    #: (vector, 3)
    vectors_m: Real
    freq_Hz: Real
    latitude_deg: float
    dish_diameter_m: float
    beam: Literal["airy", "gaussian"]

    @classmethod
    def of(cls, vectors_m: Real, groups: Iterable[Group], config: Config) -> "SkyModel":
        """A dish has an Airy beam, and any other beam is a Gaussian of its width."""
        groups = list(groups)
        if not (widths := [one.beam_sigma_rad for one in groups if one.beam_sigma_rad]):
            raise InputError(
                "inject needs the antennas' beam, and the files do not give their size. Set "
                "`beam`, and make the spectrum again."
            )
        freq_Hz, fwhm_rad = groups[0].freq_Hz, FWHM_PER_SIGMA * float(np.median(widths))
        diameter_m = float(DISH_FWHM * speed_of_light / freq_Hz.mean() / fwhm_rad)
        beam: Literal["airy", "gaussian"] = "airy" if config.beam.type == "dish" else "gaussian"
        model = cls(vectors_m, freq_Hz, groups[0].latitude_deg, diameter_m, beam)
        model._pixels()  # A baseline that is too long is refused before any work.
        return model

    def missing(self, folder: Path) -> list[int]:
        """Return the chunks of a sky that its folder lacks."""
        chunks = range(-(-len(self.vectors_m) // CHUNK))
        return [chunk for chunk in chunks if not _path(folder, chunk).is_file()]

    def write(self, folder: Path, seed: tuple[int, int], chunk: int) -> None:
        pixels = self._pixels()
        vis = flat_sky(
            self.vectors_m[chunk * CHUNK : (chunk + 1) * CHUNK],
            2 * np.pi * np.arange(pixels) / pixels,
            self.freq_Hz,
            np.random.default_rng(seed),
            latitude_deg=self.latitude_deg,
            dish_diameter_m=self.dish_diameter_m,
            beam=self.beam,
            longest_m=float(np.linalg.norm(self.vectors_m, axis=1).max()),
        )
        with whole_file(_path(folder, chunk), durable=True) as file:
            np.save(file, fft.fft(vis, axis=1, norm="forward").astype(np.complex64))

    def _pixels(self) -> int:
        array = ArraySettings(dish_diameter_m=self.dish_diameter_m, beam=self.beam)
        instrument = Instrument(array, np.zeros((0, 3)), [], self.freq_Hz, np.zeros(0))
        return ring_pixels(instrument, self.vectors_m, "Leave it out of the spectrum.")


def read_sky(folder: Path, vector: int, lst_rad: Real) -> Complex:
    """Return the (time, channel) visibilities of the vector at that place."""
    path = _path(folder, vector // CHUNK)
    with reading(path):
        try:
            harmonics = np.load(path, mmap_mode="r")[vector % CHUNK]
        except (ValueError, EOFError):
            raise InputError(f"{path} is damaged. Remove it, and run inject again.") from None
    return (
        np.exp(1j * np.outer(lst_rad, fft.fftfreq(len(harmonics), 1 / len(harmonics)))) @ harmonics
    )


def _path(folder: Path, chunk: int) -> Path:
    return folder / f"{chunk}.npy"
