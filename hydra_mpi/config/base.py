"""What all sections of the config share."""

from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationInfo,
    model_validator,
)

T = TypeVar("T")


class Section(BaseModel):
    """A group of settings that cannot change and that refuses unknown keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, ser_json_inf_nan="constants")

    @model_validator(mode="before")
    @classmethod
    def _empty_is_default(cls, values: Any) -> Any:
        # YAML reads a heading with nothing under it as null.
        return {} if values is None else values


def _anchored(path: Path, info: ValidationInfo) -> Path:
    folder = (info.context or {}).get("folder", Path.cwd())
    if "\0" in str(path):
        raise ValueError("a path cannot hold a NUL character")
    try:
        return folder / path.expanduser()
    except RuntimeError:
        raise ValueError("no such home directory") from None


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _ordered(pair: tuple[float, float]) -> tuple[float, float]:
    if not pair[0] <= pair[1]:
        raise ValueError("give it as [low, high]")
    return pair


Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Finite = Annotated[float, Field(allow_inf_nan=False)]
Interval = Annotated[tuple[Finite, Finite], AfterValidator(_ordered)]
#: A path, made absolute against the `folder` of the validation context.
Location = Annotated[Path, AfterValidator(_anchored)]
#: A list, for which a single value may stand.
Several = Annotated[list[T], BeforeValidator(_listed)]
