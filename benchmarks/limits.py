"""Faults that can make a limit wrong, each against a control with the same sky and noise.

    python -m benchmarks.limits [ROW or TABLE ...] [--seeds 0 1] [--release CHECKOUT]

With no names, the rows are listed.
"""

import argparse
import json
import os
import re
import subprocess
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np

import hydra_mpi
from benchmarks import imperfect as sim
from benchmarks.imperfect import Array, Fault, Observation, observe
from hydra_mpi.notices import Severity
from hydra_mpi.results.spectrum.spectrum import Spectrum


def analyse(nights: list, sections: dict, release: str | None = None) -> Spectrum:
    """Return the spectrum: from memory, or from files by the command of the checkout `release`."""
    sections = {"sampler": {"seed": 1}} | sections
    with warnings.catch_warnings(action="ignore"):
        if release is None:
            return hydra_mpi.estimate_spectrum(nights, **sections)
        with TemporaryDirectory() as folder:
            names = [f"night-{index}.uvh5" for index in range(len(nights))]
            for name, night in zip(names, nights, strict=True):
                night.write_uvh5(Path(folder, name))
            Path(folder, "config.yaml").write_text(json.dumps(sections))
            subprocess.run(
                [sys.executable, "-m", "hydra_mpi", "spectrum", "config.yaml", *names, "-o", "out"],
                cwd=folder,
                env=os.environ | {"PYTHONPATH": str(Path(release).resolve())},
                stdout=subprocess.DEVNULL,
                check=True,
            )
            return hydra_mpi.open_spectrum(Path(folder, "out"))


def warning_kinds(spectrum: Spectrum) -> list[str]:
    return sorted({one.kind for one in spectrum.findings if one.severity > Severity.NOTE})


class Outcome(NamedTuple):
    """A row's spectrum, and what it is judged against. Arrays are (bin,)."""

    row: "Row"
    spectrum: Spectrum
    #: None where the truth stands in for it.
    control: Spectrum | None
    truth: float

    @property
    def clear(self) -> np.ndarray:
        """The bins that are judged: outside the foregrounds and any in-painted delays."""
        spectrum = self.control or self.spectrum
        lowest_ns = np.min([group.delay_edges_ns[:-1] for group in spectrum.groups], axis=0)
        return ~spectrum.foreground_dominated & (lowest_ns >= self.row.beyond_ns)

    @property
    def expected(self) -> np.ndarray:
        return self.control.estimate if self.control else np.full(self.clear.size, self.truth)

    @property
    def ratio(self) -> float:
        """The estimate over the control's, each averaged over the clear bins."""
        return self.spectrum.estimate[self.clear].sum() / self.expected[self.clear].sum()

    @property
    def sigma(self) -> np.ndarray:
        """The deviation from the control, in the spectrum's own error."""
        return (self.spectrum.estimate - self.expected) / self.spectrum.error

    @property
    def agrees(self) -> np.ndarray:
        off = abs(self.spectrum.estimate - self.expected)
        return (off <= 0.05 * abs(self.expected)) | (off <= self.spectrum.error)

    @property
    def named(self) -> bool:
        """Whether a warning names the row's cause. That a null test fails names none."""
        found = (one for one in self.spectrum.findings if one.severity > Severity.NOTE)
        texts = (f"{one.kind} {one.text}" for one in found if one.kind != "suspect")
        return any(re.search(self.row.cause, text, re.IGNORECASE) for text in texts)


def corrected(it: Outcome) -> bool:
    """Each bin is quotable, and within 5% or 1 σ of the control."""
    return (it.agrees & it.spectrum.quotable)[it.clear].all()


def right_or_refused(it: Outcome) -> bool:
    """Each bin is within 5% or 1 σ of the control, or is not quotable and has its cause named."""
    return (it.agrees | (~it.spectrum.quotable & it.named))[it.clear].all()


def refused(it: Outcome) -> bool:
    """No bin is quotable, and the cause is named."""
    return not it.spectrum.quotable.any() and it.named


def no_false_detection(it: Outcome) -> bool:
    """No bin is detected unless the control's noise is as high there, or the cause is named."""
    caused = it.spectrum.detected & ~it.agrees
    return not caused[~it.spectrum.foreground_dominated].any() or it.named


def deep(it: Outcome) -> bool:
    """Each limit is quotable, and under twice that of a control without the bad part."""
    low = it.spectrum.upper_limit < 2 * it.control.upper_limit
    return (low & it.spectrum.quotable)[it.clear].all()


def not_accused(it: Outcome) -> bool:
    """No warning names the row's cause, which is not there."""
    return not it.named


def unharmed(it: Outcome) -> bool:
    """Each bin is quotable, and no warning names the row's cause, which is not there."""
    return not_accused(it) and it.spectrum.quotable[it.clear].all()


def sound_limits(it: Outcome) -> bool:
    """No advice is to use the prior in use, and no limit is under the estimate plus 1 σ."""
    above = it.spectrum.upper_limit >= it.spectrum.estimate + it.spectrum.error
    return not_accused(it) and above[it.spectrum.quotable].all()


def sane_nulls(it: Outcome) -> bool:
    """No null test reaches 1,000 σ."""
    return not any((abs(null) > 1e3).any() for null in it.spectrum.nulls.values())


@dataclass(frozen=True)
class Row:
    name: str
    faults: list[Fault]
    holds: Callable[[Outcome], bool]
    #: A regular expression, for the kind or text of a warning that names the cause.
    cause: str = ""
    sections: dict = field(default_factory=dict)
    array: Array = field(default_factory=Array)
    #: The control is the array without the faults, with these sections. None: use the truth.
    control: dict | None = field(default_factory=dict)
    beyond_ns: float = 0
    #: Makes the data from a seed, in place of `array` and `faults`.
    make: Callable[[int], Observation] | None = None

    def observe(self, seed: int) -> Observation:
        return self.make(seed) if self.make else observe(self.array, self.faults, seed)


FAINT, EMPTY = Array(eor=0.002), Array(eor=0)
OUTRIGGER, WIDE = Array(layout=sim.with_outrigger()), Array(margin=64)
SPARSE = Array(step_s=215, averaged_s=21)
LONG = Array(times=24, step_s=430, averaged_s=21)
STACKED = {"data": {"inpainted_ns": 1000}}
STOPPED = {"data": {"fringe_stopped": True}}
PHASES, PAINT, PHASING = "array_decoherence", "in-?paint", "wrong_drift|conjugat"

TOO_LOW = [
    Row("perfect", [], unharmed, control=None),
    Row("outrigger-0.4", [sim.low_gain(7, 0.4)], corrected, array=OUTRIGGER),
    Row("outrigger-0.1", [sim.low_gain(7, 0.1)], corrected, array=OUTRIGGER),
    Row("antenna-0.5", [sim.low_gain(3, 0.5)], corrected),
    Row("dead", [sim.dead(3)], corrected),
    Row("amplitudes", [sim.amplitude_scatter(0.15)], corrected),
    Row("nightly-phases", [sim.nightly_phases(0.3)], corrected),
    Row(
        "phases-no-foregrounds",
        [sim.nightly_phases(0.3)],
        right_or_refused,
        "array_unmeasured_loss",
        array=Array(foreground=0),
    ),
    Row("phase-jitter", [sim.phase_jitter(0.3)], right_or_refused, PHASES),
    Row("stack", [sim.stack(0.1)], corrected, sections=STACKED, array=WIDE, beyond_ns=1000),
    Row("stack-unstated", [sim.stack(0.1)], right_or_refused, "inpainted_ns", array=WIDE),
    Row("stack-flagged", [sim.stack(0.1, None)], unharmed, PAINT, array=WIDE),
    Row(
        "inpainted", [sim.inpainted(0.1)], right_or_refused, PAINT, array=Array(nights=1, margin=64)
    ),
    Row(
        "sky-calibration", [sim.sky_calibration()], right_or_refused, "array_absorbed", array=FAINT
    ),
    Row(
        "correlated-noise",
        [sim.correlated_noise(-0.1)],
        right_or_refused,
        "array_negative_null",
        array=FAINT,
    ),
    Row(
        "wobbling-reflection",
        [sim.reflection(1.6e-4, 2300, period_s=600)],
        right_or_refused,
        "array_oversubtracted",
        array=FAINT,
    ),
    Row(
        "wide-beam",
        [sim.wider_beam(1.2)],
        right_or_refused,
        "beam",
        array=Array(dish_m=14 / 1.2, eor=3),
    ),
    Row(
        "tracking",
        [],
        refused,
        "array_tracked",
        {"spectrum": {"delay_edges_ns": [2500, 5000, 7600]}},
        control=None,
        make=sim.tracking,
    ),
]
FALSE_DETECTIONS = [
    Row(
        "bright-foregrounds",
        [],
        no_false_detection,
        "array_follows_foregrounds",
        array=EMPTY,
        make=lambda seed: observe(Array(eor=0, foreground=1e4), seed=seed),
    ),
    Row(
        "bandpass",
        [sim.common_bandpass(1e-4)],
        no_false_detection,
        "array_follows_foregrounds",
        array=EMPTY,
    ),
    Row(
        "interference",
        [sim.interference(0.6)],
        no_false_detection,
        "array_bright_channels",
        array=EMPTY,
    ),
    Row(
        "noisy-ends",
        [sim.noisy_ends(10), sim.no_autos()],
        no_false_detection,
        "noise_unlike",
        array=EMPTY,
    ),
]
TOO_HIGH = [
    Row(
        "rough-antenna",
        [sim.rough_antenna(0, 1e-3)],
        deep,
        array=FAINT,
        control={"data": {"exclude_antennas": [0]}},
    ),
    Row(
        "rough-night",
        [sim.rough_night(1, 3e-4)],
        deep,
        array=FAINT,
        control={"spectrum": {"exclude": ["2458117"]}},
    ),
]
NARROW_BINS = {"spectrum": {"k_edges": [round(0.064 * n, 3) for n in range(1, 33)]}}
VERDICTS = [
    Row("sparse", [], unharmed, "averag", array=SPARSE, control=None),
    Row(
        "sparse-stated",
        [sim.stated_integration(215)],
        corrected,
        sections={"data": {"averaged_s": 21}},
        array=SPARSE,
    ),
    Row("averaged", [sim.averaged()], corrected, array=SPARSE),
    Row("averaged-long", [sim.averaged()], right_or_refused, "averag", array=LONG),
    Row(
        "fringe-stopped",
        [sim.averaged(fringe_stopped=True)],
        corrected,
        sections=STOPPED,
        array=LONG,
    ),
    Row("conjugated", [sim.conjugated()], refused, "conjugat"),
    Row("conjugated-stated", [sim.conjugated()], corrected, sections={"data": {"conjugate": True}}),
    Row("narrow-bins", [], sound_limits, "use a uniform", NARROW_BINS, array=FAINT, control=None),
    Row(
        "no-buffer",
        [],
        sane_nulls,
        sections={"foregrounds": {"buffer_ns": 0}},
        array=Array(foreground=1e4),
        control=None,
    ),
    Row(
        "coupling-to-autos",
        [sim.coupling_to_autos(0.03, 0)],
        not_accused,
        PHASING,
        array=Array(foreground=100),
    ),
]
UNLIKE = [sim.position_errors(0.05), sim.beam_widths(0.03), sim.pointing_errors(1)]
OTHERS = [
    Row("non-redundancy", UNLIKE, corrected),
    Row("gain-drift", [sim.gain_drift(0.1, 0.2)], corrected),
    Row("flipped", [sim.flipped(3)], right_or_refused, f"antenna|{PHASES}"),
    Row("noisy-receiver", [sim.noisy_receiver(3, 4)], corrected),
    Row("scattered-0.4", [sim.low_gain(0, 0.4)], corrected, array=Array(layout=sim.scattered(6))),
]
TABLES = {
    "too-low": TOO_LOW,
    "false-detections": FALSE_DETECTIONS,
    "too-high": TOO_HIGH,
    "verdicts": VERDICTS,
    "others": OTHERS,
}
ROWS = {row.name: row for table in TABLES.values() for row in table}
_CONTROLS: dict[tuple, Spectrum] = {}


def run(row: Row, seed: int = 0, release: str | None = None) -> Outcome:
    """Analyse a row and its control. Rows that have the same control share its analysis."""
    nights, truth = row.observe(seed)
    key = row.array, json.dumps(row.control), seed, release
    if row.control is not None and key not in _CONTROLS:
        _CONTROLS[key] = analyse(observe(row.array, seed=seed).nights, row.control, release)
    return Outcome(row, analyse(nights, row.sections, release), _CONTROLS.get(key), truth)


def describe(it: Outcome) -> str:
    """Marks have a character for each bin, which is in brackets if the bin is not judged."""
    spectrum, clear = it.spectrum, it.clear

    def marks(name: str) -> str:
        signs = np.where(getattr(spectrum, name), "y", "-")
        return name + " " + "".join(s if c else f"({s})" for s, c in zip(signs, clear, strict=True))

    lines = [f"{it.row.name}: {'holds' if it.row.holds(it) else 'FAILS'}. {it.row.holds.__doc__}"]
    if clear.any():
        against = "control" if it.control else "truth"
        ratio = f"estimate/{against} {it.ratio:.3f}, " if it.truth else ""
        worst = max(it.sigma[clear], key=abs)
        lines.append(f"{ratio}largest deviation {worst:+.1f} σ")
        if it.control:
            limits = (spectrum.upper_limit / it.control.upper_limit)[clear]
            lines[-1] += f", limit/control {limits.min():.2f} to {limits.max():.2f}"
    kinds = (f"{one.kind} ({one.severity.name})" for one in spectrum.findings)
    lines.append(", ".join(map(marks, ("quotable", "detected", "suspect"))))
    lines.append("signal_loss " + " ".join(f"{loss:.3f}" for loss in spectrum.signal_loss))
    return "\n    ".join([*lines, "findings: " + (", ".join(kinds) or "none")])


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.limits", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help="rows or tables")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--release", help="a checkout whose `spectrum` command is run instead")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - ROWS.keys() - TABLES.keys():
        parser.error(f"there is no row {min(unknown)}. With no names, the rows are listed.")
    if not arguments.names:
        for name, table in TABLES.items():
            print(f"{name}: {' '.join(row.name for row in table)}")
    rows = [row for name in arguments.names for row in TABLES.get(name) or [ROWS[name]]]
    for seed in arguments.seeds:
        for row in rows:
            print(f"Seed {seed}, {describe(run(row, seed, arguments.release))}", flush=True)


if __name__ == "__main__":
    main()
