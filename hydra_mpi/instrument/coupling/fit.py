"""Fit one night's coupling by Gauss-Newton steps, and end with a constrained realisation.

The best fit takes some noise from the data, which would lower the limit. A draw from the posterior
puts as much back: the data less a drawn coupling have the covariance of data that never coupled.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from hydra_mpi.instrument.coupling.job import FitJob, Spread
from hydra_mpi.instrument.coupling.mixing import keep_bundle, unmix_block
from hydra_mpi.instrument.coupling.network import Single
from hydra_mpi.instrument.coupling.normal import (
    Gradient,
    Step,
    arrange_block,
    gradient_block,
    product_block,
)
from hydra_mpi.instrument.coupling.preconditioner import preconditioner
from hydra_mpi.instrument.coupling.reading import read_bundle
from hydra_mpi.instrument.coupling.residuals import examine_bundle
from hydra_mpi.numerics import Real, complex_normal

#: The prior's rms at the shortest spacing, for the first step. Later ones use the fit's own.
FIRST_SIZE = 0.01
#: The foregrounds' prior is this many times their measured power over the noise, since that power
#: is gathered in a few delays and fringe rates. Before it is measured, it is `FIRST_BRIGHTNESS`.
GATHERING, FIRST_BRIGHTNESS = 300.0, 1e6
#: The fit has settled once a step lowers chi-square by less than this for each amplitude, so that
#: what is left is within the draw's own scatter.
SETTLED = 0.5
#: The first steps say little of that, since the coupling itself still lowers the weights.
FEWEST_STEPS, MOST_STEPS = 3, 10
#: Later arrivals have positive delays, unless the other sign lowers chi-square this many times
#: more, and by more than noise can.
CLEARLY = 1.1
#: Conjugate-gradient iterations: to choose the sign of delay, for a step, and for the draw.
SIGN_ITERATIONS, STEP_ITERATIONS, DRAW_ITERATIONS = 4, 15, 40


class FitState(NamedTuple):
    """All that a fit needs to go on, beside its scratch arrays."""

    #: (mode, feed, feed)
    amplitudes: Single
    steps: int = 0
    #: As `Response.sign`, or 0 until it is known.
    sign: int = 0
    brightness: float = FIRST_BRIGHTNESS
    #: By how much the last step lowered chi-square, for each amplitude.
    gain: float = np.inf


def fit_coupling(job: FitJob, spread: Spread) -> FitState:
    """Keep what a drawn coupling added to each pair, and return that draw."""
    state = _stored(job) or _begin(job, spread)
    while state.steps < (MOST_STEPS if state.gain > SETTLED else FEWEST_STEPS):
        state = _step(job, spread, state)
        _store(job, state)
    drawn = _step(job, spread, state, draws=True)
    _unmix(job, spread, drawn)
    spread(partial(keep_bundle, source=_filled(drawn.steps)), len(job.network.bundles))
    return drawn._replace(gain=state.gain)


def _begin(job: FitJob, spread: Spread) -> FitState:
    """Read the data, and fill their gaps as if there were no coupling."""
    state, bundles = FitState(np.zeros(job.response.shape, np.complex64)), len(job.network.bundles)
    spread(read_bundle, bundles)
    job.scratch["unmixing"] = job.response.unmixing(state.amplitudes)
    spread(partial(unmix_block, source="read"), len(job.time_blocks))
    step = Step(1, _examine(job, spread, "read", _filled(0), state.brightness), with_autos=False)
    # The autocorrelations couple alike at both signs of delay, so they cannot choose.
    gains = {
        sign: _solve(job, spread, state, step._replace(sign=sign), SIGN_ITERATIONS)[1]
        for sign in (1, -1)
    }
    sign = -1 if gains[-1] > CLEARLY * gains[1] + 1 / np.sqrt(state.amplitudes.size) else 1
    state = state._replace(sign=sign, brightness=step.brightness)
    _store(job, state)
    return state


def _step(job: FitJob, spread: Spread, state: FitState, draws: bool = False) -> FitState:
    _unmix(job, spread, state)
    tiles = _filled(state.steps), _filled(state.steps + 1)
    brightness = _examine(job, spread, *tiles, state.brightness)
    iterations = DRAW_ITERATIONS if draws else STEP_ITERATIONS
    change, gain = _solve(job, spread, state, Step(state.sign, state.brightness), iterations, draws)
    return FitState(state.amplitudes + change, state.steps + 1, state.sign, brightness, gain)


def _filled(steps: int) -> str:
    """Two sets of tiles take turns, so that a step that is cut short can be repeated."""
    return f"filled{steps % 2}"


def _unmix(job: FitJob, spread: Spread, state: FitState) -> None:
    job.scratch["unmixing"] = job.response.signed(state.sign).unmixing(state.amplitudes)
    spread(partial(unmix_block, source=_filled(state.steps)), len(job.time_blocks))


def _examine(job: FitJob, spread: Spread, source: str, target: str, brightness: float) -> float:
    """Store the residuals and the regressors, and return the brightness that they show."""
    work = partial(examine_bundle, source=source, target=target, brightness=brightness)
    ratios, typical = map(np.concatenate, zip(*spread(work, len(job.network.bundles)), strict=True))
    job.scratch["typical"] = typical
    spread(arrange_block, len(job.mode_blocks))
    ratio = np.quantile(ratios, 0.9) if len(ratios) else 1
    return float(10 ** np.ceil(np.log10(GATHERING * max(ratio, 1))))


def _solve(
    job: FitJob, spread: Spread, state: FitState, step: Step, iterations: int, draws: bool = False
) -> tuple[Single, float]:
    """Return the change in the amplitudes, and the fall in chi-square for each of them."""
    response, blocks = job.response, len(job.mode_blocks)
    size = response.size(state.amplitudes) if state.steps else FIRST_SIZE
    prior = size * response.falloff
    parts = spread(partial(gradient_block, step=step, draws=draws), blocks)
    gradient = Gradient(*map(sum, zip(*parts, strict=True)))  # type: ignore[arg-type]
    # The unknowns are the changes over the prior's rms.
    slope = prior * gradient.slope - state.amplitudes / np.where(prior > 0, prior, np.inf)
    if draws:
        slope += (prior > 0) * complex_normal(np.random.default_rng([*job.seed, 0]), slope.shape)

    def product(change: Any) -> Any:
        work = partial(product_block, step=step, amplitudes=(prior * change).astype(np.complex64))
        return change + prior * sum(spread(work, blocks))

    guess = preconditioner(job, step, prior, gradient.diagonal, job.scratch["typical"])
    normal, guess = (_on_real_vectors(each, slope.shape) for each in (product, guess))
    flat = slope.ravel().view(float)
    solution = cg(normal, flat, M=guess, rtol=1e-7, maxiter=iterations)[0]
    gain = float(solution @ flat) / (len(slope) * int(np.count_nonzero(response.falloff)))
    return (prior * solution.view(complex).reshape(slope.shape)).astype(np.complex64), gain


def _on_real_vectors(function: Callable[[Any], Any], shape: tuple[int, ...]) -> LinearOperator:
    """`J` holds `X` and its conjugate, so it is linear only in the real and imaginary parts."""

    def apply(vector: Real) -> Real:
        values = function(np.ascontiguousarray(vector).view(complex).reshape(shape))
        return np.ascontiguousarray(values, complex).ravel().view(float)

    return LinearOperator((2 * int(np.prod(shape)),) * 2, apply, dtype=float)


def _store(job: FitJob, state: FitState) -> None:
    """One array holds it all, so that it is replaced at once."""
    job.scratch["state"] = np.concatenate([state[1:], state.amplitudes.ravel()])


def _stored(job: FitJob) -> FitState | None:
    if "state" not in job.scratch:
        return None
    stored = job.scratch["state"]
    steps, sign, brightness, gain = stored[:4].real.tolist()
    amplitudes = stored[4:].reshape(job.response.shape).astype(np.complex64)
    return FitState(amplitudes, int(steps), int(sign), brightness, gain)
