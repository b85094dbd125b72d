"""Pydantic's findings, as one sentence that names the key, the cause and the fix."""

import reprlib
from collections.abc import Iterable, Iterator
from difflib import get_close_matches
from typing import Any, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

MAX_FINDINGS = 3


def sections_in(annotation: Any) -> Iterator[type[BaseModel]]:
    """Yield the sections that a type holds, through lists and unions."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from sections_in(argument)


def all_keys(section: type[BaseModel]) -> list[str]:
    """Return the dotted name of every key under a section."""
    keys = []
    for name, field in section.model_fields.items():
        keys.append(name)
        for inner in sections_in(field.annotation):
            keys += [f"{name}.{key}" for key in all_keys(inner)]
    return keys


def nearest(word: str, choices: Iterable[str], cutoff: float = 0.6) -> str | None:
    by_lower = {choice.lower(): choice for choice in choices}
    matches = get_close_matches(word[:100].lower(), by_lower, n=1, cutoff=cutoff)
    return by_lower[matches[0]] if matches else None


def explain(error: ValidationError, root: type[BaseModel]) -> str:
    keys = all_keys(root)
    by_key: dict[str, list[ErrorDetails]] = {}
    for finding in error.errors(include_url=False)[:100]:
        by_key.setdefault(_key_of(finding, keys), []).append(finding)
    # A union fails once for each of its forms. The form that got furthest is the one meant.
    found = [key for key in by_key if not any(_is_inside(other, key) for other in by_key)]
    return " ".join(_sentence(key, by_key[key], keys) for key in found[:MAX_FINDINGS])


def _is_inside(inner: str, outer: str) -> bool:
    return inner.startswith((f"{outer}.", f"{outer}["))


def _key_of(finding: ErrorDetails, keys: list[str]) -> str:
    """Write a location as `a.b[0].c`, without pydantic's names for the forms of a union."""
    location = finding["loc"]
    unknown = finding["type"] in ("extra_forbidden", "invalid_key")
    plain = shown = ""
    for position, part in enumerate(location, start=1):
        if f"{plain}.{part}"[1:] in keys or (unknown and position == len(location)):
            plain, shown = f"{plain}.{part}", f"{shown}.{str(part)[:100]}"
        elif isinstance(part, int) and not (
            position == len(location) and finding["type"] == "missing"
        ):
            shown += f"[{part}]"
    return shown[1:]


def _sentence(key: str, findings: list[ErrorDetails], keys: list[str]) -> str:
    first = findings[0]
    if first["type"] in ("extra_forbidden", "invalid_key"):
        return f"`{key}` is not a key. {_suggestion(first['loc'], keys)}"
    if first["type"] == "missing" and isinstance(first["loc"][-1], str):
        return f"`{key}` is missing: add it."
    causes = dict.fromkeys(_cause(finding) for finding in findings)
    got = "" if isinstance(first["input"], dict) else f" (got {reprlib.repr(first['input'])})"
    return f"`{key or 'config'}`: {'; or '.join(causes)}{got}."


def _cause(finding: ErrorDetails) -> str:
    plain = {
        "model_type": "should hold keys, as `key: value`",
        "tuple_type": "should be a list, as [a, b]",
        "list_type": "should be a list, as [a, b]",
        "path_type": "should be a path; put a number in quotes",
        "missing": "has too few values",
    }
    text = finding["msg"].removeprefix("Value error, ").removeprefix("Input ").rstrip(".")
    return plain.get(finding["type"], text.replace(" after validation", ""))


def _suggestion(location: tuple[int | str, ...], keys: list[str]) -> str:
    parent = ""
    for part in location[:-1]:
        if f"{parent}{part}" in keys:
            parent += f"{part}."
    word = str(location[-1])
    siblings = [key[len(parent) :] for key in keys if key.startswith(parent)]
    siblings = [key for key in siblings if "." not in key]
    if f"{parent}{word}" in keys:
        return f"Nest it: {word.replace('.', ': {')}: ...{'}' * word.count('.')}."
    elsewhere = [key for key in keys if key.rpartition(".")[2] == word]
    close = nearest(word, siblings, cutoff=0.8 if elsewhere else 0.5)
    if close or elsewhere:
        meant = [parent + close] if close else elsewhere
        return f"Did you mean {' or '.join(f'`{key}`' for key in meant)}?"
    return f"The keys here are {', '.join(siblings)}."
