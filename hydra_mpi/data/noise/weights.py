"""The weight of every sample: from a given variance, or a shape scaled to the data's own level."""

from typing import Any, NamedTuple

from hydra_mpi.arrays import Complex, Real
from hydra_mpi.data.noise.level import MIN_CHANNELS, MIN_TIMES, measure_level
from hydra_mpi.errors import UnusableBaseline

#: The measured noise may be this many times above or below the autocorrelations' without a word.
USUAL_FACTOR = 2.5
#: A measured level that is less certain than this gets a notice.
USUAL_ERROR = 0.1


class Noise(NamedTuple):
    #: (time, channel) inverse variance, exactly 0 where flagged.
    weights: Real
    #: How they were found, as values that JSON can hold.
    facts: dict[str, Any]
    notices: list[str]


def weigh(vis: Complex, nsamples: Real, variance: float | Real | None = None) -> Noise:
    """Weigh cleaned (time, channel) data. `variance` is at `nsamples = 1`; None measures it."""
    if variance is None:
        return measure(vis, nsamples)
    return Noise(nsamples / variance, {"source": "given"}, [])


def measure(vis: Complex, shape: Real, from_autos: bool = False) -> Noise:
    """Scale relative weights to the noise in the data. Both are 0 where flagged.

    With `from_autos`, `shape` is what the radiometer equation expects.
    """
    level = measure_level(vis, shape)
    few = f"too few to measure the noise, which takes {MIN_TIMES} times of {MIN_CHANNELS} channels"
    if level is None and not from_autos:
        raise UnusableBaseline(
            f"the unflagged samples are {few}, and there are no usable autocorrelations. "
            "Set noise.variance"
        )
    if level is None:
        notice = f"The samples are {few}. It is taken from the autocorrelations as they are."
        return Noise(shape, {"source": "autocorrelations", "factor": 1.0}, [notice])

    factor, error = level.factor, level.freedom**-0.5
    facts: dict[str, Any] = {
        "source": "measured",
        "shape": "autocorrelations" if from_autos else "flat",
        "relative_error": error,
    }
    notices = []
    if not level.resolved:
        notices.append(
            "Warning: No white noise was found under the sky. The data are noiseless, or change "
            "too fast. The level used is an upper limit, which can hide signal. "
            "Set noise.variance."
        )
    elif error > USUAL_ERROR:
        notices.append(
            f"So few samples give the noise level only to {error:.0%}. "
            "Set noise.variance if it is known."
        )
    if from_autos:
        facts["factor"] = factor
        if not 1 / USUAL_FACTOR <= factor <= USUAL_FACTOR:
            notices.append(
                f"Warning: The measured noise variance, which is the one used, is {factor:.2g} "
                "times what the autocorrelations predict. Check the files' nsamples, integration "
                "times and channel widths, and look for unflagged interference."
            )
    return Noise(shape / factor, facts, notices)
