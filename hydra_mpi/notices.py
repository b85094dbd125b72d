"""What the user is told about a result: warnings, and things that are only worth knowing."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Self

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
    #: Templates for `str.format`. A user's text, such as a path, belongs in `values`.
    finding: str
    advice: str = ""
    values: Mapping[str, float | str] = field(default_factory=dict, hash=False)

    def __call__(self, **values: float | str) -> Self:
        return replace(self, values=values)

    @property
    def text(self) -> str:
        template = f"{self.finding} {self.advice}".rstrip()
        return template.format_map(self.values) if self.values else template

    @classmethod
    def from_text(cls, text: str, severity: Severity = Severity.NOTE) -> Self:
        """Wrap an error's message, or a sentence that format version 1 stored.

        Sentences that differ only in their numbers are of one kind.
        """
        return cls(_NUMBER.sub("#", text), severity, text)


def warning_texts(notices: Iterable[Notice]) -> tuple[str, ...]:
    """Return the warnings, the most severe first."""
    ordered = sorted(notices, key=lambda notice: -notice.severity)
    return tuple(notice.text for notice in ordered if notice.severity > Severity.NOTE)


def note_texts(notices: Iterable[Notice]) -> tuple[str, ...]:
    """Return the notices that are not warnings."""
    return tuple(notice.text for notice in notices if notice.severity == Severity.NOTE)
