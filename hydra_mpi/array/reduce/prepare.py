"""A member's foregrounds and systematics: what is divided out, and what is left free."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hydra_mpi.array.reduce.foregrounds import member_basis
from hydra_mpi.array.reduce.group import Group
from hydra_mpi.array.reduce.information import Free
from hydra_mpi.config import Config
from hydra_mpi.data.baseline import Baseline
from hydra_mpi.fitting.crosstalk import OVER_DATA
from hydra_mpi.fitting.following import auto_changes, followed_shapes, less_followed, notched
from hydra_mpi.fitting.kernel.drift import check_drift
from hydra_mpi.fitting.preparation import Preparation, prepare_baseline
from hydra_mpi.likelihood.gain_fit import fit_gain
from hydra_mpi.likelihood.projection import Projection
from hydra_mpi.notices import Notice, Severity
from hydra_mpi.numerics import Complex, Real, power
from hydra_mpi.search.find import find

#: A fitted gain that differs from 1 by more than this, in its root mean square, is not believed.
LARGEST_RIPPLE = 0.2


#: The standard deviation that leaves a mode of the gain free.
FREE_GAIN = 100.0


WRONG_DRIFT = Notice(
    "array_wrong_drift",
    Severity.TOO_LOW,
    "The foregrounds drift at {data_mHz:.2f} mHz where the baseline gives {kernel_mHz:.2f} mHz, so "
    "EoR signal may be lost. Strong cross-talk also does this.",
    "If the data have the opposite conjugation, set data.conjugate.",
)


LARGE_GAIN = Notice(
    "array_large_gain",
    Severity.TOO_LOW,
    "The fitted systematics change a member's gain by {ripple:.0%}, which distorts its EoR.",
    "Remove the modes that lie among the foregrounds, or lower systematics.prior_std.",
)


NO_AUTOS = Notice(
    "array_no_autos",
    Severity.TOO_HIGH,
    "The files hold no usable autocorrelation, so the part of the coupling that follows them is "
    "taken to be steady.",
    "Add a file with the autocorrelations. One that is averaged over the antennas is enough.",
)


class Choices(NamedTuple):
    """What the whole array has decided of a member's model."""

    #: The number of foreground modes, unless the config sets it.
    modes: int | None = None
    #: (channel,) the gain of its antennas' reflections, when it points as its group does.
    gain: Complex | None = None
    #: The places in `systematics.reflections` of the entries that need no fit of its own, and the
    #: (mode, channel) errors that they leave in that gain.
    settled: tuple[int, ...] = ()
    errors: Complex | None = None


class Prepared(NamedTuple):
    """A member with its best-fitting gain divided out, pointing as its group does."""

    lst_rad: Real
    time_s: Real
    #: (time, channel)
    vis: Complex
    projection: Projection
    #: (time, channel, template) `J`, for amplitudes of unit variance.
    templates: Complex
    #: How many of them, at the end, are the cross-talk's. The others are the gain's.
    crosstalk_count: int
    #: (time, channel, shape) those that any spectrum may multiply, if coupling is modelled.
    shapes: Real | None
    #: (time,) the foreground at zero delay.
    foreground: Complex
    #: (time, channel) the whole foreground, pointing as the member was read.
    smooth: Complex
    notices: tuple[Notice, ...]
    #: The member with its modes, and its gain still in, less what follows the autocorrelations.
    preparation: Preparation


def prepare(
    baseline: Baseline, group: Group, config: Config, choices: Choices | None = None
) -> Prepared:
    assert baseline.uvw_m is not None
    sign = -1 if baseline.uvw_m @ group.vector_m < 0 else 1
    choices = choices or Choices()
    preparation = _as_chosen(baseline, group, config, choices, sign)
    baseline, used = preparation.baseline, preparation.informative
    basis, weights = preparation.foregrounds.basis, baseline.weights[used]
    shapes = followed_shapes(baseline)[used] if config.systematics.coupling else None
    sky = baseline.vis[used]
    if shapes is not None:
        sky = less_followed(sky, shapes, Projection.of(weights, basis))
    modes, gain = preparation.systematics.modes[:, used], np.ones((1, 1), complex)
    if len(modes):
        gain = fit_gain(sky, weights, basis, modes, preparation.systematics.prior_std).gain
    notices = [*baseline.notices, *preparation.record.notices]
    notices += [NO_AUTOS] * (shapes is not None and not baseline.autos)
    if (ripple := float(np.sqrt(power(gain - 1).mean()))) > LARGEST_RIPPLE:
        notices.append(LARGE_GAIN(ripple=ripple))
    projection = Projection.of(weights * power(gain), basis)
    foreground = _foreground(sky / gain, projection)

    # The cross-talk is no brighter than what the foregrounds leave.
    steady, changing = _crosstalk_templates(preparation, sky - gain * foreground)
    errors = np.zeros((0, sky.shape[1])) if choices.errors is None else choices.errors
    uncertain = (errors.conj() if sign < 0 else errors)[:, None] * gain * foreground
    templates = np.concatenate([_gain_templates(modes, foreground), uncertain, steady, changing])
    templates = np.moveaxis(templates / gain, 0, -1)
    if len(changing) or len(uncertain):
        sky = gain * _less_templates(sky / gain, templates, projection)

    assert baseline.lst_rad is not None
    of_drift, has_copy = _check_drift(baseline, group, sign)
    notices += of_drift
    # What follows the autocorrelations must not pass for the foregrounds that members compare.
    not_sky = followed_shapes(baseline)[used] if has_copy else shapes
    vis = baseline.vis[used] / gain
    at_zero = _at_zero_delay(
        foreground if not_sky is None else _foreground(notched(vis, weights, not_sky), projection),
        weights,
    )
    if sign < 0:
        vis, at_zero, templates = vis.conj(), at_zero.conj(), templates.conj()
        projection = replace(projection, span=projection.span.conj())
    return Prepared(
        lst_rad=baseline.lst_rad[used],
        time_s=baseline.time_s[used],
        vis=vis,
        projection=projection,
        templates=templates,
        crosstalk_count=len(steady) + len(changing),
        shapes=shapes,
        foreground=at_zero,
        smooth=foreground,
        notices=tuple(notices),
        preparation=replace(preparation, baseline=_with_vis(preparation, sky)),
    )


def _as_chosen(
    baseline: Baseline, group: Group, config: Config, choices: Choices, sign: int
) -> Preparation:
    """Divide out the antennas' reflections, and build the modes of what is still to be fitted."""
    settings = config.systematics
    if choices.gain is not None:
        gain = choices.gain.conj() if sign < 0 else choices.gain
        baseline = replace(
            baseline, vis=baseline.vis / gain, weights=baseline.weights * power(gain)
        )
        left = [one for at, one in enumerate(settings.reflections) if at not in choices.settled]
        settings = settings.model_copy(update={"reflections": left})
    basis = member_basis(baseline, group, config, choices.modes)
    return prepare_baseline(
        baseline, config.model_copy(update={"systematics": settings}), find, basis=basis
    )


def _with_vis(preparation: Preparation, vis: Complex) -> Baseline:
    """Return the baseline with other visibilities at the times that are used."""
    whole = np.zeros_like(preparation.baseline.vis)
    whole[preparation.informative] = vis
    return replace(preparation.baseline, vis=whole)


def _crosstalk_templates(preparation: Preparation, left: Complex) -> tuple[Complex, Complex]:
    """Return (template, time, channel) cross-talk as listed, and as the autocorrelations change it.

    The second kind is scaled to the power that is there, with no margin, because each of its
    patterns that is left free takes another mode in time from the sky.
    """
    crosstalk = preparation.crosstalk(_with_vis(preparation, left).vis)[0]
    if crosstalk is None or preparation.settings.weigh_crosstalk:
        return (np.zeros((0, *left.shape), complex),) * 2
    steady = crosstalk.modes[:, preparation.informative]
    changes = auto_changes(preparation.baseline)[:, None, preparation.informative]
    return steady, (changes * steady).reshape(-1, *left.shape) / np.sqrt(OVER_DATA)


def _less_templates(vis: Complex, templates: Complex, projection: Projection) -> Complex:
    roots = projection.roots
    cleaned = projection.clean(roots * vis)
    fitted = cleaned - Free.of(templates, projection).without(cleaned)
    return vis - fitted / np.where(roots > 0, roots, 1)


def _at_zero_delay(foreground: Complex, weights: Real) -> Complex:
    taper = np.hanning(weights.shape[1] + 2)[1:-1] * (weights > 0)
    return np.sum(taper * foreground, axis=1) / taper.sum(axis=1)


def _gain_templates(modes: Complex, foreground: Complex) -> Complex:
    """To first order, an error in the gain adds its modes times the foreground.

    What was fitted must be left free, however narrow its prior, or noise would be missing.
    """
    sizes = np.sqrt(power(modes).mean(axis=(1, 2), keepdims=True))
    return FREE_GAIN * modes / np.where(sizes, sizes, 1) * foreground


def _check_drift(baseline: Baseline, group: Group, sign: int) -> tuple[list[Notice], bool]:
    """Return any warning, and whether a copy of the autocorrelations hid the sky's drift."""
    kernel = replace(group.kernel, fringe_rate_Hz=sign * group.kernel.fringe_rate_Hz)
    if not (drift := check_drift(baseline, kernel)).wrong_rate:
        return [], False
    # Coupling to the autocorrelations hardly drifts, and can outshine the sky. Taking it out leaves
    # the sky's fringe rate as it was, whether that is right or wrong.
    rest = notched(baseline.vis, baseline.weights, followed_shapes(baseline))
    again = check_drift(replace(baseline, vis=rest), kernel)
    if again.fringe_rate_Hz is not None and not again.wrong_rate:
        return [], True
    data_mHz = 1e3 * (drift.fringe_rate_Hz or 0)
    return [WRONG_DRIFT(data_mHz=data_mHz, kernel_mHz=1e3 * kernel.fringe_rate_Hz)], False


def _foreground(vis: Complex, projection: Projection) -> Complex:
    """Return the fitted foreground, which is 0 under the flags."""
    roots = projection.roots
    return (roots * vis - projection.clean(roots * vis)) / np.where(roots > 0, roots, 1)
