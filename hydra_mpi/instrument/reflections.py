"""Reflections belong to antennas: one set of amplitudes serves all of an antenna's baselines.

Antenna `i` has the gain `1 + r_i(ν)`, with `r_i = Σ b_m h_m`. Its autocorrelation shows `2 Re r_i`
(Kern et al. 2019, ApJ 884, 105), which is the prior. Its baselines show `r_i + r_j*`, beside the
EoR over the foreground. That is the same in all of a redundant group, so only the differences
within groups are fitted, and the fit cannot take up any EoR.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from hydra_mpi.config.systematics import Reflection
from hydra_mpi.fitting.following import NOTABLE
from hydra_mpi.model.systematics.basis import CUTOFF, LEAST_REFLECTION_VECTORS, slepians
from hydra_mpi.numerics import Complex, Index, Real, eigh, power
from hydra_mpi.search.autos import BANDPASS_NS

#: The share by which a reflection may differ between an autocorrelation and the baselines. HERA's
#: calibration from autocorrelations leaves about 1% of the power (Kern et al. 2020, ApJ 888, 70).
UNLIKE_AUTO = 0.1
#: The prior amplitude of a reflection that no autocorrelation has measured. No cable's is larger.
LARGEST = 0.3
#: The members are weighed by their misfit, and the fit repeated, this many times.
ROUNDS = 4


class Ripple(NamedTuple):
    """What one baseline shows of its antennas' gains. Arrays are (channel,)."""

    #: In the order that points as its group does.
    antennas: tuple[int, int]
    #: The visibilities over their smooth part, less 1, and the inverse variance of that.
    values: Complex
    weights: Real


class Solution(NamedTuple):
    """One baseline's part of the fit."""

    #: (channel,) `(1 + r_i)(1 + r_j)*`.
    gain: Complex
    #: The entries that are known so well that their errors act in first order only. The baseline
    #: must fit the others by itself.
    settled: tuple[int, ...]
    #: (mode, channel) those errors of the gain that could matter, for amplitudes of unit variance.
    errors: Complex


@dataclass(frozen=True)
class _Modes:
    """All the antennas' modes. Their amplitudes are real numbers, so each comes again times `i`."""

    #: (channel, mode) of unit rms.
    spectra: Complex
    #: (mode,) the antenna, the entry of the config, and the mode's share of the entry's power.
    antenna: Index
    entry: Index
    share: Real

    @classmethod
    def of(cls, entries: Sequence[Reflection], freq_Hz: Real) -> "_Modes":
        centred, bin_ns = _axis(freq_Hz)
        rows = []
        for place, entry in enumerate(entries):
            if entry.antenna is None:
                continue
            width = 1.0 if entry.width_ns is None else entry.width_ns / bin_ns
            shares, vectors = slepians(centred.tobytes(), width)
            count = max(np.count_nonzero(shares >= CUTOFF["reflection"]), LEAST_REFLECTION_VECTORS)
            tone = np.exp(2j * np.pi * centred * entry.delay_ns / bin_ns) * len(centred) ** 0.5
            rows += [
                (unit * tone * vector, entry.antenna, place, share / shares.sum() / 2)
                for share, vector in zip(shares[:count], vectors, strict=False)
                for unit in (1, 1j)
            ]
        spectra, *rest = map(np.array, zip(*rows, strict=True))
        return cls(spectra.T, *rest)

    def seen_by(self, antennas: tuple[int, int]) -> tuple[Index, Complex]:
        """Return the places of a baseline's modes, and its (channel, mode) response to them."""
        first, second = (np.flatnonzero(self.antenna == one) for one in antennas)
        response = np.hstack([self.spectra[:, first], self.spectra[:, second].conj()])
        return np.concatenate([first, second]), response


class _Member(NamedTuple):
    """A baseline's ripple and modes, less what its foregrounds could take."""

    places: Index
    #: (channel, mode) and (channel,).
    response: Complex
    values: Complex
    weights: Real


def fit_reflections(
    groups: Sequence[tuple[Complex, Sequence[Ripple]]],
    autos: Mapping[int, Real],
    entries: Sequence[Reflection],
    freq_Hz: Real,
) -> list[list[Solution]]:
    """Fit the entries that name an antenna, on one night and in one polarisation.

    Each group comes with its (channel, mode) foreground modes. `autos` holds the (channel,)
    logarithm of antennas' autocorrelations, which is NaN where it is not known.
    """
    modes = _Modes.of(entries, freq_Hz)
    prior = _prior(modes, autos, entries, freq_Hz)
    members = [[_member(one, basis, modes) for one in ripples] for basis, ripples in groups]
    compared = [group for group in members if len(group) > 1]
    span = linalg.orth(np.hstack([modes.spectra, modes.spectra.conj()]), 1e-2)
    amplitudes = linalg.solve(*prior, assume_a="pos")
    for _ in range(ROUNDS):
        precision, information = (each.copy() for each in prior)
        for group in compared:
            _add_differences(group, _weights(group, amplitudes, span), precision, information)
        scale = np.outer(*[precision.diagonal() ** -0.5] * 2)
        covariance = scale * linalg.pinvh(scale * precision, rtol=1e-15)
        amplitudes = covariance @ information
    return [
        [_solution(*pair, modes, amplitudes, covariance) for pair in zip(ripples, own, strict=True)]
        for (_, ripples), own in zip(groups, members, strict=True)
    ]


def _axis(freq_Hz: Real) -> tuple[Real, float]:
    """Return the channels from about -1/2 to 1/2, and the size of a delay bin in ns."""
    channels = len(freq_Hz)
    centred = (np.arange(channels) - (channels - 1) / 2) / channels
    return centred, 1e9 * (channels - 1) / (channels * float(np.ptp(freq_Hz)))


def _prior(
    modes: _Modes, autos: Mapping[int, Real], entries: Sequence[Reflection], freq_Hz: Real
) -> tuple[Real, Real]:
    """Return the (mode, mode) precision and the (mode,) information, before any baseline."""
    stated = np.array([entries[place].amplitude or 0.0 for place in modes.entry])
    precision = np.diag(2 / np.where(stated > 0, stated, LARGEST) ** 2)
    information = np.zeros(len(stated))
    for antenna, logarithm in autos.items():
        own = np.flatnonzero(modes.antenna == antenna)
        measured = _from_auto(logarithm, modes.spectra[:, own], precision[own, own], freq_Hz)
        if measured is None:
            continue
        mean, covariance = measured
        size = np.sqrt(np.bincount(modes.entry[own], mean**2))[modes.entry[own]]
        # An autocorrelation that lacks what the config states was processed in some other way. One
        # for which nothing is stated is not known to show the reflection at all.
        lacking = np.where(stated[own] > 0, np.maximum(stated[own] - size, 0), LARGEST)
        covariance += np.diag(((UNLIKE_AUTO * size) ** 2 + lacking**2) * modes.share[own])
        precision[np.ix_(own, own)] = linalg.inv(covariance)
        information[own] = precision[np.ix_(own, own)] @ mean
    return precision, information


def _from_auto(
    logarithm: Real, spectra: Complex, precision: Real, freq_Hz: Real
) -> tuple[Real, Real] | None:
    """Return the mean and covariance of an antenna's amplitudes, beside any smooth bandpass."""
    centred, bin_ns = _axis(freq_Hz)
    shares, smooth = slepians(centred.tobytes(), min(2 * BANDPASS_NS / bin_ns, len(centred) / 2))
    known = np.isfinite(logarithm)
    smooth = smooth[shares > 1e-9][:, known].T
    freedom = np.count_nonzero(known) - smooth.shape[1] - spectra.shape[1]
    if freedom < 1 or not spectra.size:
        return None
    rough = linalg.null_space(smooth.T).T
    design, values = rough @ (2 * spectra[known].real), rough @ logarithm[known]
    left = values - design @ np.linalg.lstsq(design, values)[0]
    # Whatever else the autocorrelation holds counts as its noise. Single precision sets a floor.
    variance = max(left @ left / freedom, 1e-14)
    covariance = linalg.inv(design.T @ design / variance + np.diag(precision))
    return covariance @ design.T @ values / variance, covariance


def _member(ripple: Ripple, basis: Complex, modes: _Modes) -> _Member:
    places, response = modes.seen_by(ripple.antennas)
    columns, roots = np.column_stack([ripple.values, response]), np.sqrt(ripple.weights)[:, None]
    columns = columns - basis @ np.linalg.lstsq(roots * basis, roots * columns)[0]
    return _Member(places, columns[:, 1:], columns[:, 0], ripple.weights)


def _weights(group: Sequence[_Member], amplitudes: Real, span: Complex) -> Real:
    """Return (member, channel) weights, lowered where cross-talk or the like spoils a member."""
    weights = np.array([one.weights for one in group])
    left = np.array([one.values - one.response @ amplitudes[one.places] for one in group])
    left -= np.sum(weights * left, axis=0) / weights.sum(axis=0).clip(1e-300)
    misfit = power((np.sqrt(weights) * left) @ span.conj()).mean(axis=1)
    return weights / np.maximum(misfit, 1)[:, None]


def _add_differences(
    group: Sequence[_Member], weights: Real, precision: Real, information: Real
) -> None:
    """Add a group's normal equations, with whatever its members share in each channel left free."""
    places = np.unique(np.concatenate([one.places for one in group]))
    total = weights.sum(axis=0).clip(1e-300)
    mean = sum(own * one.values for one, own in zip(group, weights, strict=True)) / total
    shared = np.zeros((len(total), len(places)), complex)
    for one, own in zip(group, weights, strict=True):
        weighted = own[:, None] * one.response
        precision[np.ix_(one.places, one.places)] += 2 * (weighted.conj().T @ one.response).real
        information[one.places] += 2 * (weighted.conj().T @ (one.values - mean)).real
        shared[:, np.searchsorted(places, one.places)] += weighted
    precision[np.ix_(places, places)] -= 2 * (shared.conj().T / total @ shared).real


def _solution(
    ripple: Ripple, member: _Member, modes: _Modes, amplitudes: Real, covariance: Real
) -> Solution:
    first, second = (
        1 + modes.spectra[:, own] @ amplitudes[own]
        for own in (modes.antenna == antenna for antenna in ripple.antennas)
    )
    response, entries = member.response, modes.entry[member.places]
    covariance = covariance[np.ix_(member.places, member.places)]
    alike = entries == entries[:, None]
    variances = np.sum((response.conj().T @ response).real * covariance * alike, axis=1)
    # An error `δ` in the gain leaves `δ⁴` of the foregrounds' power in second order.
    squares = np.bincount(entries, variances)[entries] / len(response)
    small = squares**2 * member.weights.sum() < NOTABLE
    whole = modes.seen_by(ripple.antennas)[1][:, small]
    values, vectors = eigh(whole @ covariance[np.ix_(small, small)] @ whole.conj().T)
    notable = values * (member.weights @ power(vectors)) > NOTABLE
    errors = (vectors[:, notable] * np.sqrt(values[notable])).T
    return Solution(first * second.conj(), tuple(np.unique(entries[small]).tolist()), errors)
