"""The primary beam, and the EoR's correlation in time that follows from it."""

from typing import Literal

from hydra_mpi.config.base import Finite, Location, Positive, Section


class BeamSettings(Section):
    type: Literal["dish", "gaussian", "uvbeam"] = "dish"
    diameter_m: Positive | None = None
    fwhm_deg: Positive | None = None
    file: Location | None = None


class KernelSettings(Section):
    """Each of the two is a number, `fit`, or unset to take it from the beam."""

    width_s: Positive | Literal["fit"] | None = None
    fringe_rate_mHz: Finite | Literal["fit"] | None = None
    #: The longest stretch of time that is modelled as one, in kernel widths.
    segment_widths: Positive = 4.0
