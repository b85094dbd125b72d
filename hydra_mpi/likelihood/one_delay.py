"""One band power's density, with the sky integrated out, and its draw or its peak.

The data speak of one delay through independent modes. Each has a precision `q`, is seen `n`
times, and has `s = Σ|h|²`, where `h` is `q` times the mode's measured amplitude:

    ln L(P) = Σ [ P s / (1 + P q) − n ln(1 + P q) ]

Far above the noise the first term is a huge constant `s/q` less a small `(s/q) / (1 + P q)`, so the
constant is dropped. `modes` has four rows: `q`, `n`, and either `s` or, for such a mode, `s/q`.
"""

from math import exp, log, log1p, sqrt

from numba.extending import register_jitable
from numpy.random import Generator

from hydra_mpi.numerics import Real

#: The slice sampler's first bracket, in ln P.
WIDTH = 2.5
#: Slice steps for each delay. They cost little beside the algebra, and three nearly forget P.
STEPS = 3
#: The peak is looked for this far from the present value, in ln P, on a grid this fine.
REACH, SPACING = 30.0, 1.0
#: A mode with `s/q` above this is far above the noise.
BRIGHT = 1e6


@register_jitable
def set_mode(modes: Real, mode: int, precision: float, count: int, square: float) -> None:
    modes[0, mode], modes[1, mode], modes[2, mode], modes[3, mode] = precision, count, square, 0
    if precision <= 0:  # Rounding can leave a mode that the data do not see just below zero.
        modes[0, mode] = modes[2, mode] = 0
    elif square > BRIGHT * precision:
        modes[2, mode], modes[3, mode] = 0, square / precision


@register_jitable
def log_density(log_power: float, modes: Real, slope: float) -> float:
    """Return the log density of `ln P`. The uniform prior's Jacobian is a `slope` of 1."""
    power = exp(log_power)
    total, product = slope * log_power, 1.0
    for mode in range(modes.shape[1]):
        growth = 1 + power * modes[0, mode]
        total += (power * modes[2, mode] - modes[3, mode]) / growth
        # Logarithms are most of the cost, so the modes that are seen once share them.
        if modes[1, mode] == 1 and max(product, growth) < 1e150:
            product *= growth
        else:
            total -= modes[1, mode] * log(growth)
            if product >= 1e150:
                total, product = total - log(product), 1.0
    return total - log(product)


@register_jitable
def draw(start: float, modes: Real, slope: float, low: float, high: float, rng: Generator) -> float:
    """Move `ln P` between its bounds by slice sampling, stepping out and shrinking."""
    here, density = start, log_density(start, modes, slope)
    for _ in range(STEPS):
        level = density + log1p(-rng.random())
        left = here - WIDTH * rng.random()
        right = left + WIDTH
        while left > low and log_density(left, modes, slope) > level:
            left -= WIDTH
        while right < high and log_density(right, modes, slope) > level:
            right += WIDTH
        left, right = max(left, low), min(right, high)
        # The width test ends the loop where rounding or a NaN leaves the slice empty.
        while right - left > 1e-12:
            trial = left + (right - left) * rng.random()
            found = log_density(trial, modes, slope)
            if found >= level:
                here, density = trial, found
                break
            if trial < here:
                left = trial
            else:
                right = trial
    return here


@register_jitable
def peak(start: float, modes: Real, low: float, high: float) -> float:
    """Return the `ln P` of greatest likelihood, by a scan and then golden sections."""
    low, high = max(low, start - REACH), min(high, start + REACH)
    best, greatest = start, log_density(start, modes, 0.0)
    for step in range(int((high - low) / SPACING) + 2):
        trial = min(low + step * SPACING, high)
        found = log_density(trial, modes, 0.0)
        if found > greatest:
            best, greatest = trial, found
    left, right = max(best - SPACING, low), min(best + SPACING, high)
    while right - left > 1e-7:
        reach = (right - left) * (sqrt(5) - 1) / 2
        if log_density(right - reach, modes, 0.0) > log_density(left + reach, modes, 0.0):
            right = left + reach
        else:
            left = right - reach
    return (left + right) / 2
