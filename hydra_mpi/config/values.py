"""Plain mappings of settings: override them, and validate them."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from hydra_mpi.config.messages import explain
from hydra_mpi.config.settings import Config
from hydra_mpi.config.text import parse_yaml
from hydra_mpi.errors import InputError

Settings = TypeVar("Settings", bound=BaseModel)


def validate(
    values: Mapping[str, Any], folder: Path | None = None, overrides: Sequence[str] = ()
) -> Config:
    """Check a mapping of sections. Relative paths in it start from `folder`."""
    return validate_as(Config, values, folder, overrides)


def validate_as(
    kind: type[Settings], values: Any, folder: Path | None = None, overrides: Sequence[str] = ()
) -> Settings:
    """A path from the `overrides`, which are already applied, may be in the working directory."""
    typed = {path for override in overrides for path in _paths_in(_parse(override)[1])}
    context = {"folder": (folder or Path()).absolute(), "typed": typed}
    try:
        return kind.model_validate(values, context=context)
    except ValidationError as error:
        raise InputError(explain(error, kind)) from None


def apply_overrides(values: dict[str, Any], overrides: Sequence[str]) -> None:
    """Apply `section.key=value` texts in order. Each value is YAML."""
    for override in overrides:
        assign(values, *_parse(override))


def _parse(override: str) -> tuple[list[str], Any]:
    key, equals, text = override.partition("=")
    names = key.strip().split(".")
    if not equals or not all(names) or not key.strip().isprintable():
        raise InputError(
            f"--set {override!r}: give it as section.key=value, such as sampler.draws=200."
        )
    return names, parse_yaml(text, f"--set {key.strip()}")


def _paths_in(value: Any) -> Iterator[Path]:
    if isinstance(value, str | Path):
        yield Path(value)
    elif isinstance(value, list | dict):
        for inner in value.values() if isinstance(value, dict) else value:
            yield from _paths_in(inner)


def assign(values: dict[str, Any], names: list[str], value: Any) -> None:
    for name in names[:-1]:
        # Copied, because YAML aliases share their mappings.
        values[name] = dict(values[name]) if isinstance(values.get(name), dict) else {}
        values = values[name]
    values[names[-1]] = value
