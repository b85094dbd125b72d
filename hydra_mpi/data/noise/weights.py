"""The weight of every sample: from a given variance, or a shape scaled to the data's own level."""

from typing import NamedTuple

from hydra_mpi.data.baseline import NoiseFacts
from hydra_mpi.data.noise.level import MIN_CHANNELS, MIN_TIMES, measure_level
from hydra_mpi.errors import UnusableBaseline
from hydra_mpi.notices import Notice, Severity
from hydra_mpi.numerics import Complex, Real

#: The measured noise may be this many times above or below the autocorrelations' without a word.
USUAL_FACTOR = 2.5
#: A measured level that is less certain than this gets a notice.
USUAL_ERROR = 0.1

_FEW = f"too few to measure the noise, which takes {MIN_TIMES} times of {MIN_CHANNELS} channels"
FROM_AUTOS = Notice(
    "noise_from_autos",
    Severity.NOTE,
    f"The samples are {_FEW}. It is taken from the autocorrelations as they are.",
)
NO_WHITE_NOISE = Notice(
    "no_white_noise",
    Severity.TOO_LOW,
    "No white noise was found under the sky. The data are noiseless, or change too fast. The "
    "level used is an upper limit, which can hide signal.",
    "Set noise.variance.",
)
UNCERTAIN = Notice(
    "uncertain_noise",
    Severity.NOTE,
    "So few samples give the noise level only to {error:.0%}.",
    "Set noise.variance if it is known.",
)
UNLIKE_AUTOS = Notice(
    "noise_unlike_autos",
    Severity.TOO_HIGH,
    "The measured noise variance, which is the one used, is {factor:.2g} times what the "
    "autocorrelations predict.",
    "Check the files' nsamples, integration times and channel widths, and look for unflagged "
    "interference.",
)


class NoiseWeights(NamedTuple):
    #: (time, channel) inverse variance, exactly 0 where flagged.
    weights: Real
    facts: NoiseFacts
    notices: list[Notice]


def weigh(vis: Complex, nsamples: Real, variance: float | Real | None = None) -> NoiseWeights:
    """Weigh cleaned (time, channel) data. `variance` is at `nsamples = 1`; None measures it."""
    if variance is None:
        return measure(vis, nsamples)
    return NoiseWeights(nsamples / variance, {"source": "given"}, [])


def measure(vis: Complex, shape: Real, from_autos: bool = False) -> NoiseWeights:
    """Scale relative weights to the noise in the data. Both are 0 where flagged.

    With `from_autos`, `shape` is what the radiometer equation expects.
    """
    level = measure_level(vis, shape)
    if level is None and not from_autos:
        raise UnusableBaseline(
            f"the unflagged samples are {_FEW}, and there are no usable autocorrelations. "
            "Set noise.variance"
        )
    if level is None:
        return NoiseWeights(shape, {"source": "autocorrelations", "factor": 1.0}, [FROM_AUTOS])

    factor, error = level.factor, level.freedom**-0.5
    facts: NoiseFacts = {
        "source": "measured",
        "shape": "autocorrelations" if from_autos else "flat",
        "relative_error": error,
    }
    notices = []
    if not level.resolved:
        notices.append(NO_WHITE_NOISE)
    elif error > USUAL_ERROR:
        notices.append(UNCERTAIN(error=error))
    if from_autos:
        facts["factor"] = factor
        if not 1 / USUAL_FACTOR <= factor <= USUAL_FACTOR:
            notices.append(UNLIKE_AUTOS(factor=factor))
    return NoiseWeights(shape / factor, facts, notices)
