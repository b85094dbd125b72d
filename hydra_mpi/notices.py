"""What the user is told about a result: warnings, and things that are only worth knowing."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any, Self

_NUMBER = re.compile(r"[-+−]?\d+(?:[.,]\d+)*(?:e[-+]?\d+)?")


class Severity(IntEnum):
    """What a finding does to the upper limit. All but `NOTE` are warnings."""

    NOTE = 0
    #: The limit holds, but is higher than the data allow, or a detection may be false.
    TOO_HIGH = 1
    #: The limit may be too low, so it should not be quoted.
    TOO_LOW = 2


@dataclass(frozen=True)
class Notice:
    """A finding and its advice. Declare each kind once, and call it with its values."""

    #: The notices of one kind are counted together over the baselines of a run.
    kind: str
    severity: Severity
    #: Templates for `str.format`. A user's text, such as a path, belongs in `values`. So does
    #: `bins`, if the finding concerns only some bins of a spectrum.
    finding: str
    advice: str = ""
    values: Mapping[str, float | str | list[int]] = field(default_factory=dict, hash=False)

    def __call__(self, **values: float | str | list[int]) -> Self:
        return replace(self, values=values)

    @property
    def text(self) -> str:
        template = f"{self.finding} {self.advice}".rstrip()
        return template.format_map(self.values) if self.values else template

    @classmethod
    def from_text(cls, text: str) -> Self:
        """Wrap an error's message. Those that differ only in their numbers are of one kind."""
        return cls(_NUMBER.sub("#", text), Severity.NOTE, text)


#: Format version 1 stored only sentences. This is how each of its warnings began.
_VERSION_1_WARNINGS = {
    "A chain of": ("unconverged", Severity.TOO_LOW),
    "The chains have not": ("unconverged", Severity.TOO_LOW),
    "Poor fit": ("poor_fit", Severity.TOO_LOW),
    "No white noise": ("no_white_noise", Severity.TOO_LOW),
    "No time kernel": ("no_kernel", Severity.TOO_LOW),
    "The data do not drift": ("wrong_rate", Severity.TOO_LOW),
    "The data change faster": ("kernel_too_wide", Severity.TOO_LOW),
    "The data stay correlated": ("kernel_too_short", Severity.TOO_LOW),
    "The data hold fewer": ("few_samples", Severity.TOO_HIGH),
}


def from_version_1(text: str, is_warning: bool) -> Notice:
    """Return the notice for a sentence that format version 1 stored."""
    notice = Notice.from_text(text)
    if not is_warning:
        return notice
    known = (named for opening, named in _VERSION_1_WARNINGS.items() if text.startswith(opening))
    return Notice(*next(known, (notice.kind, Severity.TOO_HIGH)), text)


def from_json(stored: Iterable[Mapping[str, Any]]) -> tuple[Notice, ...]:
    """Return the notices whose fields were stored."""
    return tuple(Notice(**{**one, "severity": Severity(one["severity"])}) for one in stored)


def warning_texts(notices: Iterable[Notice]) -> tuple[str, ...]:
    """Return the warnings, the most severe first."""
    ordered = sorted(notices, key=lambda notice: -notice.severity)
    return tuple(notice.text for notice in ordered if notice.severity > Severity.NOTE)


def note_texts(notices: Iterable[Notice]) -> tuple[str, ...]:
    """Return the notices that are not warnings."""
    return tuple(notice.text for notice in notices if notice.severity == Severity.NOTE)
