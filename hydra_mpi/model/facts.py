"""How a baseline was modelled. These are dicts, which are stored as JSON and shown as `facts`."""

from typing import Any, NotRequired, TypedDict

from hydra_mpi.data.baseline import NoiseFacts


class TimeBasisFacts(TypedDict):
    width_s: float
    fringe_rate_mHz: float
    sidelobes: bool
    rate_per_channel: bool
    #: Summed over the segments.
    rank: int
    segments: int


class KernelFacts(TimeBasisFacts):
    #: Where the width and the rate came from: `given`, `beam`, `baseline`, `fit` or `shortest`.
    source: str
    fringe_rate_source: str
    #: The fringe rate that the data show, if they show one.
    data_drift_mHz: float | None


class RegionFacts(TypedDict):
    #: `mode`, `reflection` or `box`.
    kind: str
    label: str
    antenna: int | None
    #: Each is `[low, high]`.
    delay_ns: list[float]
    fringe_rate_mHz: list[float]
    #: A reflection's, if the config gives it.
    amplitude: NotRequired[float]


class SearchFacts(TypedDict):
    #: The fields of each `Detection`.
    detections: list[dict[str, float]]
    #: The config's `systematics` section that lists them, as YAML would hold it.
    chosen: dict[str, Any]


class SystematicsFacts(TypedDict):
    #: One for each mode.
    labels: list[str]
    regions: list[RegionFacts]
    found: NotRequired[SearchFacts]


class Facts(TypedDict, total=False):
    """Each part of a model gives its own keys. Only `kernel` and those marked may be absent."""

    #: `[ant1, ant2, pol]`.
    key: list[Any]
    #: The AIPS number, which tells `xx` from `yy` under a compass name. Not in format version 1.
    pol_number: int
    latitude_deg: float | None
    dish_diameter_m: float | None
    vis_units: str
    pol_convention: str
    noise: NoiseFacts
    #: The median over the unflagged samples.
    noise_variance: float
    flagged_fraction: float
    time_model: str
    independent_samples: float
    kernel: KernelFacts
    systematics: SystematicsFacts
    #: Only with `eor.bin_width_ns`, and only with `systematics.crosstalk`.
    bin_width_ns: float
    crosstalk_modes: int
    #: The delays, in ns, of the systematics that the model lacks. Absent if none could be sought.
    unlisted: list[float]
    scheme: str
    #: `dense` or `blocks`. A run of format version 1 has none, and is `dense`.
    solver: str
    #: The keys of `sampler.fixed` that are set.
    held: list[str]
