"""The second stage: the groups' statistics to one spectrum."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hydra_mpi.array.reduce.group import Group
from hydra_mpi.array.response.array import GroupLoss
from hydra_mpi.array.solve.bins import Bins
from hydra_mpi.array.solve.causes import find_causes
from hydra_mpi.array.solve.checks import contributions, group_estimates, run_checks
from hydra_mpi.array.solve.costs import template_costs
from hydra_mpi.array.solve.draws import draw_posterior
from hydra_mpi.array.solve.estimate import Estimate, first_round, highest_bandpower, settle
from hydra_mpi.array.solve.losses import Losses
from hydra_mpi.array.solve.masking import dominated_bins
from hydra_mpi.array.solve.modes import Modes
from hydra_mpi.array.solve.passes import Evaluate, Likelihood, Summarise
from hydra_mpi.array.solve.prior import make_prior
from hydra_mpi.array.solve.result import ArraySpectrum
from hydra_mpi.array.solve.shared_sky import shared_sky
from hydra_mpi.config import Config
from hydra_mpi.fitting.kernel.choice import PREFERRED
from hydra_mpi.numerics import Mask, Real

#: The usual convention. It decides a mark, and no limit.
DETECTED_SIGMA = 3.0
#: From this ratio to the noise of the best mode, the kernel's faint modes start to matter.
BRIGHT = 3.0
#: In fainter modes, members whose gains differ by some per cent hold more of that than of the sky.
FAINTEST_SHARED = 5e-4
#: The beam's widths that a bright EoR is tried with. Each step changes its estimate by some 6%.
STRETCHES = tuple(1.07**step for step in range(1, 8))


def solve(
    groups: Sequence[Group],
    bins: Bins,
    config: Config,
    evaluate: Evaluate,
    losses: Losses | None = None,
) -> ArraySpectrum:
    """`evaluate` runs a pass over the groups, wherever their statistics are."""
    losses = losses or Losses((GroupLoss(),) * len(groups))
    bins = replace(bins, kept=losses.kept(bins))
    summaries = evaluate(Summarise(bins))
    thermal = first_round(Likelihood(tuple(groups), bins), summaries, evaluate)
    #: (group, bin) each group's share of the weight.
    shares = np.array([score.fisher.diagonal() for score in thermal.scores]).clip(1e-300)
    shares /= shares.sum(axis=0)
    dominated = dominated_bins(thermal, shares, config, evaluate)
    final = _fit(thermal, ~dominated, evaluate)

    final = replace(final, shared_sky=shared_sky(final, evaluate))

    chosen = bins.chosen
    quotable = np.zeros(len(bins), bool)
    quotable[chosen] = ~dominated[chosen]
    checks = run_checks(thermal, final, quotable, evaluate)
    edges_ns = np.array([bins.delays_ns(bins.edges, place) for place in range(len(groups))])
    delay_ns = np.sum(shares * _centres(edges_ns), axis=0)
    prior = make_prior(config.eor, final, delay_ns, highest_bandpower(summaries))
    draws = draw_posterior(final, prior, config.sampler, evaluate)

    loss = losses.total(bins, shares)
    # The error of the correction scales every bin alike.
    uncertain = np.hypot(loss.error, losses.scale_error)
    spread = uncertain * np.maximum(final.value, 0)
    factors = np.random.default_rng([config.sampler.seed or 0, 1]).standard_normal(
        draws.bandpower.shape[:2]
    )
    bandpower = draws.bandpower * np.exp(factors[..., None] * uncertain)
    excess = (final.significance() > DETECTED_SIGMA) & ~final.hidden
    causes = find_causes(final, quotable, excess & quotable, evaluate)

    overall = shares[:, ~thermal.hidden].mean(axis=1)
    return ArraySpectrum(
        binned_in=bins.binned_in,
        edges=bins.chosen_edges,
        k=_wavenumbers(bins, bins.chosen_edges.clip(bins.edges[0], bins.edges[-1]), overall),
        delay_ns=delay_ns[chosen],
        estimate=final.value[chosen],
        covariance=(final.covariance + np.outer(spread, spread))[chosen, chosen],
        noise_bandpower=thermal.error[chosen],
        noise_ratio=thermal.noise_ratio[chosen],
        draws=replace(draws, bandpower=bandpower[..., chosen].copy()),
        window=_window(final)[chosen],
        window_edges=bins.fine_edges,
        window_k=_wavenumbers(bins, bins.fine_edges, overall),
        nulls={name: null[chosen] for name, null in checks.nulls.items()},
        disagreement=None if checks.disagreement is None else checks.disagreement[chosen],
        threshold=checks.threshold,
        suspect=(checks.suspect | causes.explained)[chosen],
        contributions=contributions(final, checks),
        foreground_dominated=dominated[chosen],
        detected=(excess & ~causes.explained)[chosen],
        groups=group_estimates(final),
        sidelobes=final.likelihood.modes.sidelobes,
        unmeasured_noise=float(overall @ [summary.unmeasured for summary in summaries]),
        losses={name: lost[chosen] for name, lost in loss.parts.items()},
        costs={kind: cost[chosen] for kind, cost in template_costs(thermal, evaluate).items()},
        loss_error=loss.error[chosen],
        unmeasured_losses=loss.unmeasured,
        cross_estimate=checks.cross_estimate[chosen],
        cross_error=checks.cross_error[chosen],
        pooled_nulls=checks.pooled,
        oversubtracted=checks.oversubtracted[chosen],
        follows_foregrounds=causes.follows_foregrounds[chosen],
        disputed=causes.disputed[chosen],
        is_bright=_is_bright(final, thermal, ~dominated),
        absorbed=causes.absorbed,
        beam_stretch=final.likelihood.modes.stretch,
        bright_channels=causes.channels,
        unconverged=float(
            np.max((final.value - final.bandpowers) / final.scale, where=quotable, initial=0)
        ),
    )


def _fit(thermal: Estimate, clean: Mask, evaluate: Evaluate) -> Estimate:
    """Settle the estimate, with as many modes in time as the brightest clean bin needs."""
    brightest = float(np.max(thermal.value[clean], initial=0))
    if not np.any(thermal.value[clean] > 0.3 * thermal.scale[clean]):
        return settle(thermal, thermal.likelihood, evaluate)
    modes = Modes(brightest, faintest=FAINTEST_SHARED)
    gaussian = settle(thermal, replace(thermal.likelihood, modes=modes), evaluate)
    if not _is_bright(gaussian, thermal, clean):
        return gaussian
    best = gaussian
    if any(group.aperture for group in thermal.likelihood.groups):
        airy = _with_modes(gaussian, modes._replace(sidelobes=True), evaluate)
        best = max(gaussian, airy, key=lambda e: e.total.log_likelihood + PREFERRED * (e is airy))
    # A wider beam keeps the EoR in fewer modes, and the empty ones would lower the estimate.
    for stretch in STRETCHES:
        wider = _with_modes(best, best.likelihood.modes._replace(stretch=stretch), evaluate)
        if wider.total.log_likelihood < best.total.log_likelihood + PREFERRED:
            break
        best = wider
    return best


def _is_bright(estimate: Estimate, thermal: Estimate, clean: Mask) -> bool:
    """An EoR is bright in most bins. A systematic, which is not, must not pass for one."""
    return bool(clean.any() and np.median((estimate.value / thermal.scale)[clean]) >= BRIGHT)


def _with_modes(start: Estimate, modes: Modes, evaluate: Evaluate) -> Estimate:
    return settle(start, replace(start.likelihood, modes=modes), evaluate)


def _window(final: Estimate) -> Real:
    window = final.inverse @ final.total.fine
    # A hidden bin sees only what leaks in, and rounding.
    leaks = np.abs(window[final.hidden]).clip(1e-300)
    window[final.hidden] = leaks / leaks.sum(axis=1, keepdims=True)
    return window


def _centres(edges: Real) -> Real:
    return (edges[..., :-1] + edges[..., 1:]) / 2


def _wavenumbers(bins: Bins, edges: Real, shares: Real) -> Real | None:
    """Return the centres in h/Mpc. Bins in delay take the groups' weighted mean `k⊥²`."""
    per_ns = bins.units[0].k_parallel_per_ns
    if bins.binned_in == "k" or per_ns is None:
        return None if per_ns is None else _centres(edges)
    k_perp_squared = shares @ [(units.k_perp or 0) ** 2 for units in bins.units]
    return np.sqrt((per_ns * _centres(edges)) ** 2 + k_perp_squared)
