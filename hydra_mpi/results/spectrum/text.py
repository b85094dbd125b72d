"""A spectrum in words and as a table of limits, for the terminal, the report and the exports."""

import shlex
from typing import NamedTuple

import numpy as np
import yaml

from hydra_mpi.notices import Severity
from hydra_mpi.numerics import Real
from hydra_mpi.results.baseline.limits import ceiling, rounded_up
from hydra_mpi.results.spectrum.spectrum import Spectrum

FOREGROUND, SUSPECT, DETECTED = "foreground-dominated", "suspect", "detected"
UNQUOTABLE = "not quotable"
DISH_CAVEAT = (
    "Values in mK² depend on the beam, which here is only a rough model of a dish: set `beam` "
    "before quoting them."
)
#: A Gaussian likelihood and a uniform prior give 95% limits under the 2σ ones, so this is not one.
SKEWED = 1.25
FEW_SAMPLES = "The bins hold too few independent samples for the 2σ limits: quote the 95% ones."
LEGEND = (
    "The 95% limit is the posterior's. The 2σ limit is max(estimate, 0) + 2 × error, as HERA "
    "quotes it. Thermal is the error, were there no signal. Cross is a second estimate, from "
    "products of different nights, baselines or times, which subtracts no noise."
)
RECOVERED = (
    "Recovered is the share of an added sky's power that `inject` got back. It cannot show losses "
    "in earlier processing."
)
VERDICTS = {
    Severity.NOTE: "The spectrum passes every check that its data allow.",
    Severity.TOO_HIGH: "The limits hold, but read the warnings.",
    Severity.TOO_LOW: "The limits may be too low: do not quote them.",
}

LOSS_CAUSES = {
    "gains": "unequal gains",
    "non_redundancy": "non-redundancy",
    "phase_errors": "phase errors from time to time",
    "averaging": "averaging in time",
    "inpainting": "in-painting",
}
UNCORRECTED = (
    "This spectrum is from hydra-mpi {}, which did not allow for antennas' gains or signal loss, "
    "so its limits can be too low. Repeat the command that made it."
)
SOME_QUOTABLE = (
    "The limit may be too low in {count} of the bins: do not quote those. The others hold."
)


class Table(NamedTuple):
    title: str
    headings: list[str]
    #: The last cell of a row is the bin's state.
    rows: list[list[str]]


def spectrum_lines(spectrum: Spectrum) -> list[str]:
    """Say what the spectrum holds, give its limits, and warn of whatever is wrong with it."""
    lines = [f"{spectrum.path}: {describe_data(spectrum)}", describe_draws(spectrum)]
    lines += ["", *table_lines(limit_table(spectrum)), "", LEGEND]
    lines += [RECOVERED] * (spectrum.recovered is not None)
    lines += [headline(spectrum), verdict(spectrum)]
    lines += [f"Units: {units_text(spectrum)}"]
    lines += [f"Suspect: {text}" for text in describe_suspects(spectrum)]
    if option := exclusion(spectrum):
        lines.append(f"To leave those members out, add: {option}")
    lines += [f"Warning: {text}" for text in spectrum.warnings]
    return lines + [f"Note: {text}" for text in spectrum.notices]


def table_lines(table: Table) -> list[str]:
    cells = [table.headings, *table.rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    rows = ["  ".join([*map(str.rjust, row[:-1], widths), row[-1]]).rstrip() for row in cells]
    return [table.title, *rows]


def quantity(spectrum: Spectrum) -> tuple[str, str, Real]:
    """Return what to quote, its unit, and the (bin,) factors that turn band powers into it."""
    if (factor := spectrum.delta2_factor) is not None:
        return "Δ²", "mK²", factor
    return "Band power", data_unit(spectrum), np.ones(len(spectrum.estimate))


def data_unit(spectrum: Spectrum) -> str:
    """Return the unit of the band powers."""
    known = {"Jy": "Jy²", "K str": "K² sr²"}
    return known.get(spectrum.facts["vis_units"], "data units²")


def states(spectrum: Spectrum) -> list[str]:
    """Return for each bin the one thing to know of it, or nothing if it is a plain limit."""
    marks = (spectrum.foreground_dominated, ~spectrum.quotable, spectrum.suspect, spectrum.detected)
    return np.select(marks, (FOREGROUND, UNQUOTABLE, SUSPECT, DETECTED), "").tolist()


def limit_table(spectrum: Spectrum) -> Table:
    s = spectrum
    name, unit, factor = quantity(s)
    places = {}
    if s.k is not None:
        places["k [h/Mpc]"] = [f"{k:.3f}" for k in s.k]
    if s.binned_in == "delay":
        places["Delay [ns]"] = [_range(s, index) for index in range(len(factor))]
    quoted = np.where(s.foreground_dominated, np.nan, factor)
    values = {
        "Estimate": quoted * s.estimate,
        "Error": quoted * s.error,
        **({} if s.cross_estimate is None else {"Cross": quoted * s.cross_estimate}),
        "Thermal": quoted * s.noise_bandpower,
        "95% limit": map(ceiling, quoted * s.upper_limit),
        "2σ limit": map(ceiling, quoted * s.two_sigma_limit),
    }
    numbers = {heading: list(map(number, column)) for heading, column in values.items()}
    if s.recovered is not None and s.recovered_error is not None:
        numbers["Recovered"] = list(map(plus_minus, s.recovered, s.recovered_error))
    rows = zip(*places.values(), *numbers.values(), states(s), strict=True)
    at = "" if s.redshift is None else f" at z = {s.redshift:.2f}"
    return Table(f"{name} in {unit}{at}", [*places, *numbers, ""], [list(row) for row in rows])


def loss_table(spectrum: Spectrum) -> Table:
    """List each cause of signal loss that is corrected for, in the bins outside the foregrounds."""
    parts = {LOSS_CAUSES[name].capitalize(): lost for name, lost in spectrum.signal_losses.items()}
    columns = [*parts.values(), spectrum.signal_loss]
    rows = [
        [place(spectrum, index), *(f"{lost[index]:.1%}" for lost in columns), ""]
        for index in np.flatnonzero(~spectrum.foreground_dominated)
    ]
    title = "Signal loss, as a share of the power. The limits are corrected for it."
    return Table(title, ["Bin", *parts, "Total", ""], rows)


def cost_table(spectrum: Spectrum) -> Table:
    """List what each modelled systematic costs, in the bins outside the foregrounds."""
    names = {
        "gain": "Reflections and gain modes",
        "crosstalk": "Cross-talk",
        "coupling": "Coupling",
    }
    costs = spectrum.systematics_costs
    rows = [
        [place(spectrum, index), *(number(cost[index], ".2f") for cost in costs.values()), ""]
        for index in np.flatnonzero(~spectrum.foreground_dominated)
    ]
    title = "About how many times each modelled systematic raises the thermal error."
    return Table(title, ["Bin", *(names[kind] for kind in costs), ""], rows)


def headline(spectrum: Spectrum) -> str:
    """Give the lowest limit among the quotable bins, and of those that are not suspect if any."""
    sound = spectrum.quotable & ~spectrum.suspect
    clean = np.flatnonzero(sound if sound.any() else spectrum.quotable)
    if not clean.size:
        return "No bin has a limit that can be quoted."
    name, unit, factor = quantity(spectrum)
    limits = factor * np.array([spectrum.upper_limit, spectrum.two_sigma_limit])
    best = clean[np.argmin(limits[0, clean])]
    posterior, two_sigma = (
        f"({rounded_up(limit**0.5)} mK)²" if unit == "mK²" else f"{rounded_up(limit)} {unit}"
        for limit in limits[:, best]
    )
    text = (
        f"Lowest limit: {name} < {posterior} (95%) or {two_sigma} (2σ), at {place(spectrum, best)}."
    )
    found = {SUSPECT: " That bin is suspect.", DETECTED: " Power is detected there."}
    text += found.get(states(spectrum)[best], "")
    is_skewed = np.median((limits[0] / limits[1])[clean]) > SKEWED
    return text + f" {FEW_SAMPLES}" * bool(is_skewed)


def severity(spectrum: Spectrum) -> Severity:
    return max((notice.severity for notice in spectrum.findings), default=Severity.NOTE)


def verdict(spectrum: Spectrum) -> str:
    """Say whether the limits can be quoted, and how many bins are suspect."""
    count = np.sum(spectrum.suspect & ~spectrum.foreground_dominated)
    suspects = f" {count} {'bin is' if count == 1 else 'bins are'} suspect."
    text = VERDICTS[severity(spectrum)]
    if severity(spectrum) == Severity.TOO_LOW and spectrum.quotable.any():
        text = SOME_QUOTABLE.format(
            count=np.sum(~spectrum.quotable & ~spectrum.foreground_dominated)
        )
    return text + suspects * bool(count)


def of_its_release(spectrum: Spectrum) -> list[str]:
    """Return what must be said of a spectrum that an earlier release made."""
    return [UNCORRECTED.format(spectrum.facts["code_version"])] * spectrum._is_uncorrected


def has_rough_beam(spectrum: Spectrum) -> bool:
    """Whether the values in mK² rest on the default model of a dish."""
    return spectrum.mK2_factor is not None and spectrum._units["beam"].endswith(" m dish")


def units_text(spectrum: Spectrum) -> str:
    return spectrum.units_note + f" {DISH_CAVEAT}" * has_rough_beam(spectrum)


def describe_data(spectrum: Spectrum) -> str:
    groups = spectrum.groups
    members = [member for group in groups for member in group.members]
    counts = {
        "member": len(members),
        "group": len(groups),
        "baseline": len({frozenset(member.key[:2]) for member in members}),
        "night": len({member.night for member in members}),
    }
    text = "{} in {} ({}, {})".format(*(f"{n:,} {w}{'s' * (n != 1)}" for w, n in counts.items()))
    text += f", {' and '.join(sorted({group.pol for group in groups}))}"
    text += ", {:.1f} to {:.1f} MHz".format(*spectrum.freq_Hz[[0, -1]] / 1e6)
    if lst_hours := spectrum.facts["lst_hours"]:
        text += ", LST {:.2f} to {:.2f} h".format(*lst_hours)
    return text + "."


def describe_draws(spectrum: Spectrum) -> str:
    chains, draws, _ = spectrum.bandpower.shape
    text = f"{chains} chain{'s' * (chains > 1)} of {draws:,} draws"
    quoted = ~spectrum.foreground_dominated
    if not np.isnan(spectrum.rhat[quoted]).all():
        bulk, tail = spectrum.ess_bulk[quoted].min(), spectrum.ess_tail[quoted].min()
        text += f"; worst R-hat {spectrum.rhat[quoted].max():.3f}"
        text += f"; least ESS {bulk:,.0f} (bulk), {tail:,.0f} (tail)"
    return text + "."


def checks_in_sigma(spectrum: Spectrum) -> dict[str, Real]:
    """Return each test's (bin,) result in σ: the nulls, and the comparison of the groups."""
    groups = {} if spectrum.disagreement is None else {"groups": spectrum.disagreement}
    return {**spectrum.nulls, **groups}


def describe_suspects(spectrum: Spectrum) -> list[str]:
    """Say of each suspect bin which tests fail, and which members contribute most."""
    lines = []
    for index in np.flatnonzero(spectrum.suspect & ~spectrum.foreground_dominated):
        failed = [
            f"the {name}' {'comparison' if name == 'groups' else 'null'} ({sigmas[index]:.1f} σ)"
            for name, sigmas in checks_in_sigma(spectrum).items()
            if abs(sigmas[index]) > spectrum.facts["threshold"]
        ]
        text = place(spectrum, index) + (f" fails {', '.join(failed)}." if failed else ".")
        most = {one.member: one.share for one in spectrum.contributions if one.bin == index}
        if most:
            shares = ", ".join(f"{member} ({share:.0%})" for member, share in most.items())
            text += f" Most excess power is in {shares}.{_shared_antenna(spectrum, set(most))}"
        lines.append(text)
    return lines


def _shared_antenna(spectrum: Spectrum, names: set[str]) -> str:
    members = (member for group in spectrum.groups for member in group.members)
    baselines = {frozenset(member.key[:2]) for member in members if member.name in names}
    if len(baselines) < 3 or not (shared := frozenset.intersection(*baselines)):
        return ""
    return f" All have antenna {min(shared)}: see data.exclude_antennas."


def exclusion(spectrum: Spectrum) -> str | None:
    """Return the options that leave out the members named in `describe_suspects`."""
    named = [c.member for c in spectrum.contributions if not spectrum.foreground_dominated[c.bin]]
    if not named:
        return None
    # `--set` replaces the list, so it must repeat what is left out already.
    names = list(dict.fromkeys([*spectrum.config.spectrum.exclude, *named]))
    listed = yaml.safe_dump(names, default_flow_style=True, width=np.inf).strip()
    return "--overwrite --set " + shlex.quote(f"spectrum.exclude={listed}")


def place(spectrum: Spectrum, index: int) -> str:
    """Say where a bin lies."""
    at = [] if spectrum.k is None else [f"k = {spectrum.k[index]:.3f} h/Mpc"]
    if spectrum.binned_in == "delay":
        at.append(f"{_range(spectrum, index)} ns")
    return at[0] + "".join(f" ({other})" for other in at[1:])


def _range(spectrum: Spectrum, index: int) -> str:
    return "{:.0f}–{:.0f}".format(*spectrum.edges[index : index + 2])


def plus_minus(value: float, error: float) -> str:
    return "–" if np.isnan(value) else f"{value:z.3f} ± {error:.3f}"


def number(value: float, style: str = ".2e") -> str:
    return "–" if np.isnan(value) else format(value, style)
