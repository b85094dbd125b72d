"""The command line's files and overrides, to a validated `Config`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hydra_mpi.compat import hydra_pspec
from hydra_mpi.config.settings import Config
from hydra_mpi.config.text import read_yaml
from hydra_mpi.config.values import apply_overrides, assign, validate
from hydra_mpi.errors import InputError

_CONFIG_SUFFIXES = (".yaml", ".yml", ".json")


def load_config(
    sources: Sequence[str], output: Path | None = None, overrides: Sequence[str] = ()
) -> tuple[Config, list[str]]:
    """Return the settings, and what the user should know about them.

    `sources` is one YAML file, visibility files, or both. Paths in the settings are relative to
    the YAML file. An override's is looked for there, and then in the working directory, to which
    `sources` and `output` are relative.
    """
    paths = [_absolute(Path(source)) for source in sources]
    configs = [path for path in paths if _is_config(path)]
    files = [path for path in paths if path not in configs]
    values = _read(configs[0]) if configs else {"data": {"files": files}}
    folder = configs[0].parent if configs else Path.cwd()
    foreign = hydra_pspec.is_its_config(values)
    if len(configs) > 1:
        raise InputError(f"{configs[1]}: give one config, not several.")
    if configs and files and not foreign:
        if isinstance(values.get("data"), dict) and values["data"].get("files"):
            raise InputError(
                f"{configs[0]}: name visibility files on the command line or under data.files, "
                "but not both."
            )
        assign(values, ["data", "files"], files)
    notices: list[str] = []
    if foreign:
        values, notices = hydra_pspec.translate(values, configs[0], files, overrides)
    else:
        apply_overrides(values, overrides)
    if output is not None:
        assign(values, ["output", "dir"], _absolute(output))
    try:
        config = validate(values, folder, overrides)
    except InputError as error:
        raise InputError(f"{_origin(configs, overrides)}{error}") from None
    if not config.data.files:
        raise InputError(
            f"{_origin(configs, overrides)}`data.files` is missing: name the files to read."
        )
    if foreign:
        notices.append(hydra_pspec.equivalent(config))
    return config, notices


def _origin(configs: list[Path], overrides: Sequence[str]) -> str:
    places = [*map(str, configs), *["--set"] * bool(overrides)]
    return f"{' with '.join(places)}: " if places else ""


def _absolute(path: Path) -> Path:
    try:
        return path.expanduser().absolute()
    except RuntimeError:
        raise InputError(f"{path}: no such home directory. Check the path.") from None


def _read(path: Path) -> dict[str, Any]:
    values = read_yaml(path)
    if not isinstance(values, dict):
        raise InputError(
            f"{path}: holds no settings. A config has sections such as `data: {{files: [a.uvh5]}}`."
        )
    return values


def _is_config(path: Path) -> bool:
    """Tell by the suffix, or else by content: visibility files are binary, or folders."""
    if path.suffix.lower() in _CONFIG_SUFFIXES:
        return True
    try:
        if path.suffix == ".uvh5" or not path.is_file() or path.stat().st_size > 2**16:
            return False
        values = read_yaml(path)
    except (InputError, OSError):
        return False
    return isinstance(values, dict) and ("data" in values or "file_paths" in values)
