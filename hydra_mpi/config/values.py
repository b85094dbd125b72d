"""Plain mappings of settings: override them, and validate them."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from hydra_mpi.config.messages import explain
from hydra_mpi.config.settings import Config
from hydra_mpi.config.text import parse_yaml
from hydra_mpi.errors import InputError

Settings = TypeVar("Settings", bound=BaseModel)


def validate(values: Mapping[str, Any], folder: Path | None = None) -> Config:
    """Check a mapping of sections. Relative paths in it start from `folder`."""
    return validate_as(Config, values, folder)


def validate_as(kind: type[Settings], values: Any, folder: Path | None = None) -> Settings:
    try:
        return kind.model_validate(values, context={"folder": (folder or Path()).absolute()})
    except ValidationError as error:
        raise InputError(explain(error, kind)) from None


def apply_overrides(values: dict[str, Any], overrides: Sequence[str]) -> None:
    """Apply `section.key=value` texts in order. Each value is YAML."""
    for override in overrides:
        key, equals, text = override.partition("=")
        names = key.strip().split(".")
        if not equals or not all(names):
            raise InputError(
                f"--set {override}: give it as section.key=value, such as sampler.draws=200."
            )
        assign(values, names, parse_yaml(text, f"--set {key}"))


def assign(values: dict[str, Any], names: list[str], value: Any) -> None:
    for name in names[:-1]:
        # Copied, because YAML aliases share their mappings.
        values[name] = dict(values[name]) if isinstance(values.get(name), dict) else {}
        values = values[name]
    values[names[-1]] = value
