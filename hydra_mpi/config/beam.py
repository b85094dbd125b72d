"""The primary beam, and the EoR's correlation in time that follows from it."""

from typing import Literal, Self

from pydantic import Field, model_validator

from hydra_mpi.config.base import Finite, Location, Positive, Section

SEGMENT_WIDTHS = 4.0
_KEY_OF_TYPE = {"dish": "diameter_m", "gaussian": "fwhm_deg", "uvbeam": "file"}


class BeamSettings(Section):
    #: `dish` takes `diameter_m`, `gaussian` needs `fwhm_deg`, and `uvbeam` needs `file`.
    type: Literal["dish", "gaussian", "uvbeam"] = "dish"
    #: Unset, it is the data file's. The power beam's FWHM is taken as 1.03 λ/D.
    diameter_m: Positive | None = None
    #: Of the power beam, at the band's centre.
    fwhm_deg: float | None = Field(None, gt=0, le=180)
    #: A beam that pyuvdata's `UVBeam` reads, in HEALPix or on an azimuth and zenith-angle grid.
    file: Location | None = None

    @model_validator(mode="after")
    def _keys_match_type(self) -> Self:
        for kind, key in _KEY_OF_TYPE.items():
            if kind != self.type and getattr(self, key) is not None:
                raise ValueError(f"{key} goes with type: {kind}, not with type: {self.type}")
        if self.type != "dish" and getattr(self, _KEY_OF_TYPE[self.type]) is None:
            raise ValueError(f"type: {self.type} needs {_KEY_OF_TYPE[self.type]}")
        return self


class KernelSettings(Section):
    """The EoR's correlation between times, `exp(−Δt²/2ℓ² + 2πi f₀ Δt)`."""

    #: `ℓ`: a number, `fit` to take it from the data, or unset to take it from the beam.
    width_s: Positive | Literal["fit"] | None = None
    #: `f₀` at the band's centre: a number, `fit`, or unset to take it from the baseline.
    fringe_rate_mHz: Finite | Literal["fit"] | None = None
    #: The longest stretch of time that is modelled as one, in kernel widths. The default is
    #: raised for a signal above the noise, as far as can be afforded.
    segment_widths: float = Field(SEGMENT_WIDTHS, ge=1, le=100)
