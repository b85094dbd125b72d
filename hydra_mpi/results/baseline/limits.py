"""A baseline's limits as they are quoted: one for each band power outside the foregrounds."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from hydra_mpi.data.baseline import Key
from hydra_mpi.numerics import Index, Real
from hydra_mpi.results.baseline.posterior import Posterior
from hydra_mpi.results.baseline.run import Run


class Bands(NamedTuple):
    """Delays outside the foregrounds that share a band power. Each is (band,)."""

    #: One of its delays, at which to read the posterior's arrays.
    at: Index
    #: The mean, the lowest and the highest of a quantity over its delays.
    mean: Real
    low: Real
    high: Real


def bands(posterior: Posterior, values: Real, signed: bool = False) -> Bands:
    """Gather (delay,) `values` by bin. With `signed`, `+τ` and `−τ` stay apart."""
    clear = np.flatnonzero(~posterior.foreground_dominated)
    labels = (2 * posterior.bandpower_bin + signed * (posterior.delay_ns < 0))[clear]
    groups = sorted((clear[labels == label] for label in np.unique(labels)), key=min)
    columns = [[of(values[group]) for group in groups] for of in (np.mean, np.min, np.max)]
    return Bands(np.array([group[0] for group in groups], np.intp), *np.array(columns))


def delta2_factors(posterior: Posterior) -> tuple[Bands, Real] | None:
    """Return the bands in `k`, and what turns each one's power into `Δ²` at its mean `k`."""
    if posterior.k is None or posterior.mK2_factor is None:
        return None
    in_k = bands(posterior, posterior.k)
    return in_k, posterior.mK2_factor * in_k.mean**3 / (2 * np.pi**2)


class Limit(NamedTuple):
    """A baseline's lowest limit, in words."""

    #: Such as `Δ² < (120 mK)² at k = 0.31 h/Mpc, z = 7.93 (95%)`.
    statement: str
    #: Where it lies, how it compares with the noise, and whether power is detected there.
    context: str


def lowest_limit(posterior: Posterior) -> Limit | None:
    """Return the lowest limit on `Δ²`, or on the band power if the data have no such units.

    `+τ` and `−τ` measure one `k`. The lower of their limits is low by chance, so the higher counts.
    """
    p = posterior
    sizes, converted = bands(p, abs(p.delay_ns)), delta2_factors(p)
    limits = p.upper_limit[sizes.at] * (converted[1] if converted else 1)
    if not np.isfinite(limits).any() or "bandpower" in p.facts["held"]:
        return None
    mirrored = np.isclose(sizes.mean[:, None], sizes.mean)
    higher = np.unique(np.where(mirrored, limits, 0).argmax(axis=1))
    best = min(higher, key=lambda band: (p.prior_limited[sizes.at[band]], limits[band]))
    at = sizes.at[best]
    if converted:
        statement = (
            f"Δ² < ({rounded_up(limits[best] ** 0.5)} mK)² at k = {converted[0].mean[best]:.2f} "
            f"h/Mpc, z = {p.redshift:.2f} (95%)"
        )
    else:
        statement = f"Band power < {rounded_up(limits[best])} in the data's units squared (95%)"
    where = f"|τ| = {sizes.low[best]:.0f}"
    if sizes.high[best] > sizes.low[best]:
        where += f" to {sizes.high[best]:.0f}"
    ratio = rounded_up(p.upper_limit[at] / p.noise_bandpower[at], 2)
    context = f"It is the lowest on {p.key}, at {where} ns, and {ratio} times the thermal error. "
    if seen := p.detected[sizes.at].sum():
        here = ", this one included" * bool(p.detected[at])
        return Limit(
            statement, f"{context}Power is detected in {seen} of {len(limits)} bins{here}."
        )
    return Limit(statement, f"{context}No power is detected.")


def best_baseline(run: Run, among: Iterable[Key]) -> Key:
    """Return the most sensitive of these baselines, without opening any.

    That is judged by each one's typical limit and its lowest `k`. To take the lowest single limit
    of many baselines would be to take the luckiest.
    """
    scores = dict.fromkeys(among, np.inf)
    for key, factor, spectrum in zip(run, run.table["mK2_factor"], run.spectra(), strict=True):
        clear = spectrum[~spectrum["foreground_dominated"] & np.isfinite(spectrum["upper_limit"])]
        if key in scores and len(clear):
            typical = np.median(clear["upper_limit"]) * np.nan_to_num(factor, nan=1)
            scores[key] = typical * abs(clear["delay_ns"]).min() ** 3
    return min(scores, key=scores.__getitem__)


def ceiling(value: float, digits: int = 3) -> float:
    """A limit must not come out lower for being rounded."""
    step = 10.0 ** (np.floor(np.log10(value)) + 1 - digits)
    return np.ceil(value / step) * step


def rounded_up(value: float, digits: int = 3) -> str:
    value = ceiling(value, digits)
    return f"{value:,.0f}" if 10 ** (digits - 1) <= value < 1e6 else f"{value:.{digits}g}"
