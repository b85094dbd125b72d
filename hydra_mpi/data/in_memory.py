"""A user's arrays, checked, to a `Baseline`."""

from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hydra_mpi.data.baseline import Baseline, Key
from hydra_mpi.data.cleaning import clean
from hydra_mpi.data.noise.weights import weigh
from hydra_mpi.data.polarisation import NAMES, name_of
from hydra_mpi.data.quality import examine
from hydra_mpi.data.vis_units import CALIBRATED_UNITS
from hydra_mpi.errors import InputError
from hydra_mpi.numerics import Real

VIS_UNITS = (*CALIBRATED_UNITS, "uncalib")
#: With no feed angles to go by, x points east, as it does at HERA.
POL_NUMBERS = {name_of(number, x): number for x in (None, "east") for number in NAMES}


def make_baseline(
    vis: Any,
    freq_Hz: Any,
    time_s: Any,
    *,
    flags: Any,
    nsamples: Any,
    weights: Any,
    variance: float | None,
    filtered: bool = False,
    uvw_m: Any,
    latitude_deg: Any,
    key: Any,
    vis_units: str,
    pol_convention: str,
) -> Baseline:
    """Check the arguments of `sample`, which describes them."""
    freq_Hz, time_s = _channels(freq_Hz), _times(time_s)
    shape = len(time_s), len(freq_Hz)
    values = _numbers("vis", vis, complex, vis_units)
    if values.shape != shape:
        advice = "Transpose it." if values.shape == shape[::-1] else "Give one baseline and pol."
        raise InputError(
            f"vis has shape {values.shape}, but time_s and freq_Hz make (time, channel) {shape}. "
            + advice
        )
    flagged = np.ma.getmaskarray(vis) if np.ma.isMaskedArray(vis) else np.zeros(shape, bool)
    if flags is not None:
        given = _per_sample("flags", flags, shape)
        if not np.isin(given, (0, 1)).all():
            raise InputError("flags must be True or False. Give weights as `weights`.")
        flagged = flagged | (given == 1)

    if weights is None:
        counts = _per_sample("nsamples", 1 if nsamples is None else nsamples, shape)
    elif variance is not None or nsamples is not None:
        raise InputError("weights stand for the whole noise: give no `noise` or `nsamples` too.")
    else:
        counts, variance = _per_sample("weights", weights, shape), 1.0
        if not (np.isfinite(counts) & (counts >= 0))[~flagged].all():
            raise InputError("weights must be finite and not negative. Use 0 to flag a sample.")
        flagged = flagged | (counts == 0)

    key = _key(key)
    described: dict[str, Any] = {
        "key": key,
        "pol_number": POL_NUMBERS[key.pol],
        "uvw_m": _uvw(uvw_m),
        "latitude_deg": _latitude(latitude_deg),
        "vis_units": _choice("vis_units", vis_units, VIS_UNITS),
        "pol_convention": _choice("pol_convention", pol_convention, ("avg", "sum")),
    }
    values, counts, notices = clean(values, flagged, counts)
    noise = weigh(values, counts, variance)
    baseline = Baseline(
        freq_Hz=freq_Hz,
        time_s=time_s,
        vis=values,
        weights=noise.weights,
        noise=noise.facts if weights is None else {"source": "weights"},
        notices=(*notices, *noise.notices),
        **described,
    )
    return examine(baseline, filtered)


def _numbers(name: str, values: Any, kind: type, unit: str = "") -> NDArray[Any]:
    """Return a copy as floats or complex numbers, in `unit` if it is an astropy quantity."""
    try:
        if hasattr(values, "to_value"):
            values = values.to_value("" if unit == "uncalib" else unit.replace("str", "sr"))
        return np.asarray(values).astype(kind, order="C", casting="same_kind")
    except (TypeError, ValueError) as error:
        wanted = "numbers" if kind is complex else "real numbers"
        raise InputError(f"{name} must be an array of {wanted}: {error}") from None


def _axis(name: str, values: Any, unit: str, fewest: int) -> Real:
    axis = np.atleast_1d(_numbers(name, values, float, unit))
    if axis.ndim != 1 or len(axis) < fewest or not np.isfinite(axis).all():
        raise InputError(f"{name} must be one row of at least {fewest} finite values.")
    if not (np.diff(axis) > 0).all():
        raise InputError(f"{name} must ascend, with no value twice. Sort it, and vis with it.")
    return axis


def _channels(values: Any) -> Real:
    freq_Hz = _axis("freq_Hz", values, "Hz", fewest=2)
    if freq_Hz[0] < 1e5:
        raise InputError(f"freq_Hz starts at {freq_Hz[0]:g}. Give it in Hz, not in MHz or GHz.")
    even = np.linspace(freq_Hz[0], freq_Hz[-1], len(freq_Hz))
    if abs(freq_Hz - even).max() > 1e-3 * (even[1] - even[0]):
        raise InputError("freq_Hz must be evenly spaced. Put in missing channels, and flag them.")
    return freq_Hz


def _times(values: Any) -> Real:
    if hasattr(values, "jd"):  # An astropy Time.
        values = (values - values.min()).sec
    time_s = _axis("time_s", values, "s", fewest=1)
    if len(time_s) > 1 and 2.4e6 < time_s[0] < 2.5e6 and np.diff(time_s).min() < 0.1:
        raise InputError("time_s looks like Julian dates. Give seconds: (jd - jd[0]) * 86400.")
    if len(time_s) > 1 and time_s[0] >= 0 and time_s[-1] <= 24 and np.diff(time_s).min() < 0.05:
        raise InputError("time_s looks like LSTs, in radians or hours. Give seconds.")
    return time_s - time_s[0]


def _per_sample(name: str, values: Any, shape: tuple[int, int]) -> Real:
    array = _numbers(name, values, float)
    try:
        return np.broadcast_to(array, shape).copy()
    except ValueError:
        raise InputError(
            f"{name} has shape {array.shape}, which does not broadcast to vis's {shape}."
        ) from None


def _uvw(values: Any) -> Real | None:
    if values is None:
        return None
    uvw_m = _numbers("uvw_m", values, float, "m")
    if uvw_m.shape != (3,) or not np.isfinite(uvw_m).all():
        raise InputError("uvw_m must be three finite numbers: east, north and up, in metres.")
    return uvw_m


def _latitude(value: Any) -> float | None:
    if value is None:
        return None
    latitude_deg = _numbers("latitude_deg", value, float, "deg")
    if latitude_deg.ndim or not abs(latitude_deg) <= 90:
        raise InputError("latitude_deg must be one number from -90 to 90.")
    return float(latitude_deg)


def _key(key: Any) -> Key:
    match key:
        case (Integral() as ant1, Integral() as ant2, pol) if min(int(ant1), int(ant2)) >= 0:
            return Key(int(ant1), int(ant2), _choice("The key's pol", pol, tuple(POL_NUMBERS)))
    raise InputError(f"key must be (ant1, ant2, pol), such as (0, 1, 'pI'), not {key!r}.")


def _choice(name: str, value: Any, choices: tuple[str, ...]) -> str:
    for choice in choices:
        if isinstance(value, str) and value.lower() == choice.lower():
            return choice
    raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")
