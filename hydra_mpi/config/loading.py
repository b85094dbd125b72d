"""The command line's files and overrides, to a validated `Config`."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from hydra_mpi.config.messages import explain
from hydra_mpi.config.settings import Config
from hydra_mpi.config.text import parse_yaml, read_yaml
from hydra_mpi.errors import InputError

Settings = TypeVar("Settings", bound=BaseModel)

_CONFIG_SUFFIXES = (".yaml", ".yml", ".json")


def load_config(
    sources: Sequence[str], output: Path | None = None, overrides: Sequence[str] = ()
) -> tuple[Config, list[str]]:
    """Return the settings, and what the user should know about them.

    `sources` is one YAML file, or visibility files. Paths in the settings, overrides included,
    are relative to the YAML file. `sources` and `output` are relative to the working directory.
    """
    values, folder, notices = _read_sources([_expanded(Path(source)) for source in sources])
    apply_overrides(values, overrides)
    if output is not None:
        _assign(values, ["output", "dir"], _expanded(output).absolute())
    config = validate(values, folder)
    if not config.data.files:
        raise InputError("`data.files` is missing: name the visibility files to read.")
    return config, notices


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
        _assign(values, names, parse_yaml(text, f"--set {key}"))


def _assign(values: dict[str, Any], names: list[str], value: Any) -> None:
    for name in names[:-1]:
        # Copied, because YAML aliases share their mappings.
        values[name] = dict(values[name]) if isinstance(values.get(name), dict) else {}
        values = values[name]
    values[names[-1]] = value


def _expanded(path: Path) -> Path:
    try:
        return path.expanduser()
    except RuntimeError:
        raise InputError(f"{path}: no such home directory. Check the path.") from None


def _read_sources(paths: list[Path]) -> tuple[dict[str, Any], Path, list[str]]:
    configs = [path for path in paths if _is_config(path)]
    if not configs:
        return {"data": {"files": paths}}, Path(), []
    if len(paths) > 1:
        raise InputError(
            f"{configs[0]}: give one config, or visibility files, but not both or several "
            "configs. List the files under data.files."
        )
    path = paths[0]
    values = read_yaml(path)
    if not isinstance(values, dict):
        raise InputError(
            f"{path}: holds no settings. A config has sections such as `data: {{files: [a.uvh5]}}`."
        )
    return values, path.parent, []


def _is_config(path: Path) -> bool:
    """Tell by the suffix, or else by content: visibility files are binary, or folders."""
    if path.suffix.lower() in _CONFIG_SUFFIXES:
        return True
    if path.suffix.lower() in (".uvh5", ".uvfits") or not path.is_file():
        return False
    try:
        values = read_yaml(path) if path.stat().st_size < 2**16 else None
    except InputError:
        return False
    return isinstance(values, dict) and ("data" in values or "file_paths" in values)
