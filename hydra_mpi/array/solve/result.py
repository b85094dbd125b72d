"""What the array's likelihood gives. Band powers are in the data's units squared."""

from dataclasses import dataclass, field
from typing import Literal

from hydra_mpi.numerics import Mask, Real


@dataclass(frozen=True)
class GroupEstimate:
    """One group's own estimate, with its errors at the array's band powers."""

    #: (bin,) NaN where the group has no delay in the bin, or its foregrounds hide them all.
    estimate: Real
    error: Real
    #: (bin + 1,) the edges in `abs(τ)`, for this group.
    delay_edges_ns: Real


@dataclass(frozen=True)
class Contribution:
    """One of the members that contribute most to a suspect bin."""

    bin: int
    #: The name that `reduce_member` was given.
    member: str
    #: Its share of the power that members have there in excess of the median member.
    share: float


@dataclass(frozen=True)
class Draws:
    """The posterior, and how it was drawn."""

    #: (chain, draw, bin)
    bandpower: Real
    #: The standard deviation of `ln(exact / approximate likelihood)`, over so many draws.
    scatter: float
    evaluations: int
    #: The share that Metropolis accepted, or None if the approximation was used alone.
    acceptance: float | None


@dataclass(frozen=True)
class ArraySpectrum:
    """The user's bins, without the nuisance bins. Arrays are (bin,) unless they say otherwise."""

    #: What the edges are in: `k` in h/Mpc, or `abs(τ)` in ns.
    binned_in: Literal["k", "delay"]
    #: (bin + 1,)
    edges: Real
    #: The bins' centres, in h/Mpc. None if the band has no redshift.
    k: Real | None
    #: The centres in `abs(τ)`, averaged over the groups by their weight.
    delay_ns: Real

    #: Unbiased, so it may be negative.
    estimate: Real
    #: (bin, bin) with the sample variance, and the error of the measured noise.
    covariance: Real
    #: The 1 σ error, were there no signal.
    noise_bandpower: Real
    #: The measured noise power over that of white noise of the measured variance.
    noise_ratio: Real
    draws: Draws

    #: (bin, fine) the estimate's mean is `window @ P`, for `P` constant in each fine bin.
    window: Real
    #: (fine + 1,) as `edges`. The fine bins cover every delay.
    window_edges: Real
    #: (fine,) their centres, as `k`.
    window_k: Real | None

    #: In σ: `nights`, `baselines` and `times`, each where the data allow it.
    nulls: dict[str, Real]
    #: In σ, how far the groups' own estimates disagree. None with one group.
    disagreement: Real | None
    #: A test fails beyond this many σ.
    threshold: float
    suspect: Mask
    #: For each suspect bin, the largest first.
    contributions: tuple[Contribution, ...]
    foreground_dominated: Mask
    #: The likelihood excludes zero power at 3 σ.
    detected: Mask

    #: In the order in which the groups were given.
    groups: tuple[GroupEstimate, ...]
    #: Whether the time kernel has a dish's sidelobes.
    sidelobes: bool
    #: The share of the weight whose noise could not be measured, and is taken as stated.
    unmeasured_noise: float
    #: For each cause, the share of the power that it lost, which is corrected for.
    losses: dict[str, Real] = field(default_factory=dict)
    #: The share by which those corrections leave the power uncertain.
    loss_error: Real | None = None
    #: For each cause, the share of the weight whose loss could not be measured.
    unmeasured_losses: dict[str, float] = field(default_factory=dict)
    #: By kind of template, the factor by which it raises the thermal error.
    costs: dict[str, Real] = field(default_factory=dict)
    #: The estimate from products of different halves of the data, which subtracts no noise, and
    #: its error. NaN where the data have no halves.
    cross_estimate: Real | None = None
    cross_error: Real | None = None
    #: In σ, each null test over all the bins outside the foregrounds.
    pooled_nulls: dict[str, float] = field(default_factory=dict)
    #: The null tests show that too much noise was subtracted in the bin.
    oversubtracted: Mask | None = None
    #: The bin's excess power changes with LST and group as the foregrounds do.
    follows_foregrounds: Mask | None = None
    #: The bin has excess power where the members also disagree.
    disputed: Mask | None = None
    #: The share of the power that is missing where it would look like the foregrounds, if any is.
    absorbed: float = 0.0
    #: Most bins hold far more power than the noise of their best modes.
    is_bright: bool = False
    #: The beam's width over the stated one, as a bright EoR shows it.
    beam_stretch: float = 1.0
    #: The channels that hold excess power by themselves.
    bright_channels: tuple[int, ...] = ()
    #: The largest share by which a bin's error is too small, if the iteration did not converge.
    unconverged: float = 0.0
