"""The fields: components, data, the recovered sky, and what is left over."""

import numpy as np
from matplotlib.figure import Figure

from hydra_mpi.numerics import Complex, Real, power
from hydra_mpi.plots.cases import (
    Case,
    Posteriors,
    Truths,
    TruthSource,
    as_cases,
    one_case,
    titled,
)
from hydra_mpi.plots.panels import Panel, draw_panels, side_by_side
from hydra_mpi.plots.transforms import to_delay_fringe
from hydra_mpi.results import Posterior

#: Field draws that fix a standard deviation to 3%, and the fewest that give one at all.
MOST_FIELD_DRAWS = 300
FEWEST_FIELD_DRAWS = 4


def components(posterior: Posterior, truth: TruthSource = None) -> Figure:
    """Draw the EoR, the foregrounds and the systematics.

    Each is shown against frequency and LST, and against delay and fringe rate with a
    Blackman–Harris taper: its posterior mean, and under that the truth on the same scale.

    Args:
        posterior: One baseline's, from `open_run` or `sample`.
        truth: The path of a simulation's truth, to draw beside the result.
    """
    case = one_case(posterior, truth)
    means = posterior.eor_mean, posterior.foreground_mean, posterior.gain_mean
    sets: dict[str, tuple[Complex, Complex, Complex | None]] = {"Recovered": means}
    if case.truth is not None:
        sets["True"] = (case.truth.eor, case.truth.foreground, case.truth.gain)
    has_gain = any(gain is not None and (gain != 1).any() for *_, gain in sets.values())

    direct, transformed = [], []
    for name, (eor, foreground, gain) in sets.items():
        fields = {"EoR": eor, "foregrounds": foreground}
        direct.append(
            [
                Panel(case, f"{name} {part}", np.abs(field), f"|V| [{case.unit}]", part)
                for part, field in fields.items()
            ]
        )
        transformed.append(
            [_fourier(case, f"{name} {part}", fields[part], part) for part in fields]
        )
        if has_gain and gain is not None:
            title, spectrum = f"{name} systematics", _modulus(case, gain - 1)
            direct[-1].append(Panel(case, title, np.abs(gain), "|y| [dimensionless]"))
            quantity = "|transform of y − 1|"
            transformed[-1].append(Panel(case, title, spectrum, quantity, transformed=True))
    return draw_panels(direct + transformed, titled("Components", [case]))


def data_maps(posteriors: Posteriors, truth: Truths = None) -> Figure:
    """Draw the data against delay and fringe rate, after the sky without its systematics.

    Flags are in-painted, and arrowheads point to the modelled systematics.

    Args:
        posteriors: One baseline's posterior, or a mapping from labels to at most six that are to be
            compared.
        truth: The path of a simulation's truth, or a mapping from the same labels to such paths.
    """
    cases = as_cases(posteriors, truth)
    first = cases[0]
    name, sky = ("Recovered", first.posterior.sky_mean)
    if first.true_sky is not None:
        name, sky = "True", first.true_sky
    panels = [_fourier(first, _named(f"{name} sky", first, cases), sky)]
    panels += [_fourier(case, _named("Data", case, cases), case.in_painted) for case in cases]
    rows = side_by_side([panels], wrap=2 if len(panels) in (2, 4) else 3)
    return draw_panels(rows, titled("Sky and data", cases))


def sky_recovery(posteriors: Posteriors, truth: Truths = None) -> Figure:
    """Draw the sky's mean, standard deviation and residual against delay and fringe rate.

    The residual is from the truth, or without one from the data with the systematics divided out.
    The standard deviation needs `output.fields_every`, and is otherwise shown against frequency
    and LST.

    Args:
        posteriors: One baseline's posterior, or a mapping from labels to at most six that are to be
            compared.
        truth: The path of a simulation's truth, or a mapping from the same labels to such paths.
    """
    cases = as_cases(posteriors, truth)
    columns = []
    for case in cases:
        posterior, mean = case.posterior, case.posterior.sky_mean
        if case.true_sky is None:
            name, residual = "Data / y − mean", (case.in_painted - case.model) / posterior.gain_mean
        else:
            name, residual = "Truth − mean", case.true_sky - mean
        columns.append(
            [
                _fourier(case, _named("True sky", case, cases), case.true_sky),
                _fourier(case, _named("Mean sky", case, cases), mean),
                _sky_spread(case, _named("Std. deviation", case, cases)),
                _fourier(case, _named(name, case, cases), residual, "residual"),
            ]
        )
    rows = side_by_side(columns, wrap=3 if cases[0].truth is None else 2)
    figure = draw_panels(rows, titled("Recovered sky", cases))
    if any(column[2].values is not None and not column[2].transformed for column in columns):
        hint = "For the standard deviation in delay and fringe rate, run with output.fields_every."
        figure.text(0.5, 1 - 0.5 / figure.get_figheight(), hint, ha="center", fontsize=9)
    return figure


def residuals(posteriors: Posteriors, truth: Truths = None) -> Figure:
    """Draw what is left over against frequency and LST. Flags and gaps are grey.

    With a truth, that is each component's truth minus its mean, beside the noise and on one scale.
    The data minus the model is always shown, in units of the noise.

    Args:
        posteriors: One baseline's posterior, or a mapping from labels to at most six that are to be
            compared.
        truth: The path of a simulation's truth, or a mapping from the same labels to such paths.
    """
    cases = as_cases(posteriors, truth)
    columns = []
    for case in cases:
        quantity = f"Real part [{case.unit}]"
        column = [
            Panel(case, _named(name, case, cases), _real(field), quantity, signed=True)
            for name, field in _errors(case).items()
        ]
        scaled = case.less_data(case.model) * np.sqrt(2 * case.posterior.weights)
        title = _named("Data − model", case, cases)
        column.append(Panel(case, title, scaled.real, "Real part / its noise", signed=True))
        spectrum = None if case.truth else _modulus(case, np.nan_to_num(scaled) / np.sqrt(2))
        column.append(Panel(case, title, spectrum, "|Ṽ| / noise", "noise", transformed=True))
        columns.append(column)
    return draw_panels(side_by_side(columns, wrap=3), titled("Residuals", cases))


def _errors(case: Case) -> dict[str, Complex | None]:
    names = "EoR error", "Foreground error", "Sky error", "Gain error × sky", "Noise"
    errors: list[Complex | None] = [None] * len(names)
    truth, posterior = case.truth, case.posterior
    if truth is not None:
        sky = truth.eor + truth.foreground
        errors[0] = truth.eor - posterior.eor_mean
        errors[1] = truth.foreground - posterior.foreground_mean
        errors[2] = sky - posterior.sky_mean
        if truth.gain is not None:
            errors[3] = (truth.gain - posterior.gain_mean) * sky
            errors[4] = case.less_data(truth.gain * sky)
    return dict(zip(names, errors, strict=True))


def _sky_spread(case: Case, title: str) -> Panel:
    posterior, quantity = case.posterior, f"Std. deviation [{case.unit}]"
    if case.is_point or "sky" in posterior.facts["held"]:
        return Panel(case, title, None, quantity)
    chains, kept = posterior.eor.shape[:2]
    if chains * kept < FEWEST_FIELD_DRAWS:
        return Panel(case, title, posterior.sky_std, quantity, "direct")
    step = -(-chains * kept // MOST_FIELD_DRAWS)
    basis = posterior.record.arrays["foreground_basis"]
    picks = [divmod(index, kept) for index in range(0, chains * kept, step)]
    total = sum(
        power(to_delay_fringe(sky - posterior.sky_mean, posterior.time_s))
        for sky in (
            posterior.eor[at] + posterior.foreground_amplitudes[at] @ basis.T for at in picks
        )
    )
    return Panel(case, title, np.sqrt(total / len(picks)), quantity, transformed=True)


def _fourier(case: Case, title: str, field: Complex | None, group: str = "") -> Panel:
    values = None if field is None else _modulus(case, field)
    return Panel(case, title, values, f"|Ṽ| [{case.unit}]", group, transformed=True)


def _modulus(case: Case, field: Complex) -> Real:
    return np.abs(to_delay_fringe(field, case.posterior.time_s))


def _real(field: Complex | None) -> Real | None:
    return None if field is None else field.real


def _named(title: str, case: Case, cases: list[Case]) -> str:
    return title if len(cases) == 1 else f"{case.label}: {title}"
