"""A config of hydra-pspec, as the settings of ours that give the same model.

Its bounds and some of its file names depend on the channels and the foreground modes, so this
reads the files' metadata.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml

from hydra_mpi.compat.hydra_pspec.arguments import Arguments
from hydra_mpi.compat.hydra_pspec.translator import Translator
from hydra_mpi.config.settings import Config
from hydra_mpi.config.values import apply_overrides, validate_as


def is_its_config(values: dict[str, Any]) -> bool:
    """Its keys are flat, and only `noise` is also a section of ours."""
    ours = values.keys() & Config.model_fields.keys() - {"noise"}
    return "file_paths" in values or (not ours and bool(values.keys() & _its_keys()))


def translate(
    given: dict[str, Any], path: Path, files: Sequence[Path], overrides: Sequence[str]
) -> tuple[dict[str, Any], list[str]]:
    """Return our settings and some notices. An override may name a key of either program."""
    its = [text for text in overrides if text.partition("=")[0].strip() in _its_keys()]
    apply_overrides(given, its)
    given = {key: value for key, value in given.items() if value is not None}
    if files:
        given["file_paths"] = [str(file) for file in files]
    translator = Translator(
        validate_as(Arguments, given), path.parent, [text for text in overrides if text not in its]
    )
    values = translator.settings()
    apply_overrides(values, translator.overrides)
    return values, [f"{path} is a config of hydra-pspec.", *translator.notices]


def equivalent(config: Config) -> str:
    """Write the settings that were set, as YAML that can be saved and run."""
    values = _plain(config.model_dump(exclude_unset=True))
    text = yaml.safe_dump(values, sort_keys=False, default_flow_style=None, width=1000)
    return f"The equivalent config of hydra-mpi is:\n{text.rstrip()}"


def _its_keys() -> set[str]:
    return Arguments.model_fields.keys() - {"noise"}


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(inner) for inner in value]
    return str(value) if isinstance(value, Path) else value
