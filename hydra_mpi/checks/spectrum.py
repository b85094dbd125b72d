"""What to say of an array's spectrum. docs/diagnostics.md explains each warning."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from hydra_mpi.array.solve.result import ArraySpectrum
from hydra_mpi.checks.baseline import ESS_LIMIT, RHAT_LIMIT, TOO_SHORT, unconverged
from hydra_mpi.checks.estimator import notices_of
from hydra_mpi.notices import Notice, Severity
from hydra_mpi.results.spectrum.spectrum import Spectrum

#: With a uniform prior, the estimate must be 5 σ below zero to give a limit as low as this.
LOWEST_LIMIT_SIGMA = 0.5
NOISE_TOLERANCE = 0.2
#: Members with this share of the weight could take at most 5% of the power with them.
NEGLIGIBLE_SHARE = 0.025

SUSPECT = Notice(
    "suspect",
    Severity.TOO_HIGH,
    "A null test fails, or the groups disagree, in {count} of the {bins} bins outside the "
    "foregrounds: power in a suspect bin is not the sky's alone.",
    "Model its cause under `systematics`, or leave out the members that contribute most.",
)
NEGATIVE = Notice(
    "negative",
    Severity.TOO_LOW,
    "The estimate is up to {sigma:.1f} σ below zero, so too much noise was subtracted or a "
    "systematic takes power away.",
    "Check whether the data were filtered or averaged in time.",
)
SET_BY_PRIOR = Notice(
    "set_by_prior",
    Severity.TOO_LOW,
    f"In {{count}} of the bins the posterior's 95% limit is under {LOWEST_LIMIT_SIGMA} of the "
    "thermal error, which the data alone cannot give.",
    "Quote the 2σ limit, or use a uniform eor.prior with wide bounds.",
)
LEFT_OUT = Notice(
    "left_out",
    Severity.TOO_HIGH,
    "Members left out because they could not be used: {count:,}, such as {name} ({reason}).",
)
NO_BINS = Notice(
    "all_foreground",
    Severity.TOO_HIGH,
    "The foregrounds dominate every bin, so there is no limit.",
    "Give bins at higher k or delay.",
)
COLOURED = Notice(
    "noise_ratio",
    Severity.NOTE,
    "The measured noise is {low:.2f} to {high:.2f} times that of white noise, from bin to bin. "
    "The estimate and its errors allow for that.",
)
REPEATED = "{text} ({count:,} like this.)"
OF_MEMBERS = "For {count:,} of {total:,} members, such as {name}: {text}"
#: A warning of so few members, if they are under half of all, names them.
FEW_MEMBERS = 6
OF_FEW_MEMBERS = (
    "For {count:,} of {total:,} members: {text} To leave them out, add {names} to "
    "spectrum.exclude, and give --overwrite."
)


def judged(
    spectrum: Spectrum,
    result: ArraySpectrum,
    notices: Iterable[Notice] = (),
    of_members: Iterable[tuple[str, Notice]] = (),
    shares: Mapping[str, float] | None = None,
) -> Spectrum:
    """Return the spectrum with its findings.

    `of_members` are notices with a member's name, and `shares` the members' shares of the weight.
    """
    of_members = _in_proportion(list(of_members), shares or {})
    total = sum(len(group.members) for group in spectrum.groups)
    notices = (*judge_spectrum(spectrum), *notices_of(result), *notices)
    return replace(spectrum, findings=(*counted(notices), *counted_over_members(of_members, total)))


def _in_proportion(
    notices: list[tuple[str, Notice]], shares: Mapping[str, float]
) -> list[tuple[str, Notice]]:
    """Let no members veto the result that could not move it if they held no signal at all."""
    doubted = {name for name, notice in notices if notice.severity == Severity.TOO_LOW}
    if sum(shares.get(name, 1) for name in doubted) > NEGLIGIBLE_SHARE:
        return notices
    return [
        (name, replace(one, severity=min(one.severity, Severity.TOO_HIGH))) for name, one in notices
    ]


def judge_spectrum(spectrum: Spectrum) -> Iterator[Notice]:
    """Yield what follows from the result itself."""
    if spectrum.left_out:
        name, reason = next(iter(spectrum.left_out.items()))
        yield LEFT_OUT(count=len(spectrum.left_out), name=name, reason=reason.rstrip("."))

    quoted = ~spectrum.foreground_dominated
    if not quoted.any():
        yield NO_BINS
        return
    rhat = float(spectrum.rhat[quoted].max())
    ess = float(np.minimum(spectrum.ess_bulk, spectrum.ess_tail)[quoted].min())
    if np.isnan(rhat):
        yield TOO_SHORT(draws=spectrum.bandpower.shape[1])
    elif rhat > RHAT_LIMIT or ess < ESS_LIMIT:
        yield unconverged(rhat, ess, spectrum.bandpower.shape[1], "in some bins")
    if count := int(spectrum.suspect[quoted].sum()):
        yield SUSPECT(count=count, bins=int(quoted.sum()))
    sigmas = np.where(quoted, spectrum.estimate / spectrum.error, 0)
    if sigmas.min() < -spectrum.facts["threshold"]:
        yield NEGATIVE(sigma=-float(sigmas.min()))
    too_low = spectrum.upper_limit < LOWEST_LIMIT_SIGMA * spectrum.noise_bandpower
    if bins := np.flatnonzero(too_low & quoted).tolist():
        yield SET_BY_PRIOR(count=len(bins), bins=bins)
    ratio = spectrum.noise_ratio[quoted]
    if (abs(ratio - 1) > NOISE_TOLERANCE).any():
        yield COLOURED(low=float(ratio.min()), high=float(ratio.max()))


def counted(notices: Iterable[Notice]) -> Iterator[Notice]:
    """Yield the first notice of each kind, saying how many other texts there were."""
    kinds: dict[tuple[str, Severity], dict[str, Notice]] = {}
    for notice in notices:
        kinds.setdefault((notice.kind, notice.severity), {})[notice.text] = notice
    for kind, alike in kinds.items():
        text, first = next(iter(alike.items()))
        yield first if len(alike) == 1 else Notice(*kind, REPEATED)(text=text, count=len(alike))


def counted_over_members(notices: Iterable[tuple[str, Notice]], total: int) -> Iterator[Notice]:
    """Yield the first notice of each kind, saying how many members have one."""
    kinds: dict[tuple[str, Severity], dict[str, Notice]] = {}
    for name, notice in notices:
        kinds.setdefault((notice.kind, notice.severity), {}).setdefault(name, notice)
    for kind, of_members in kinds.items():
        name, first = next(iter(of_members.items()))
        texts = Counter(notice.text for notice in of_members.values())
        count = len(of_members)
        if texts[first.text] == total:
            yield first
        elif first.severity > Severity.NOTE and count <= FEW_MEMBERS and 2 * count < total:
            names = ", ".join(of_members)
            yield Notice(*kind, OF_FEW_MEMBERS)(
                names=names, text=first.text, count=count, total=total
            )
        else:
            yield Notice(*kind, OF_MEMBERS)(name=name, text=first.text, count=count, total=total)
