"""What all sections of the config share."""

import glob
import os
import re
from pathlib import Path
from typing import Annotated, Any, TypeVar
from urllib.parse import unquote_to_bytes

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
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
    context = info.context or {}
    if str(path).startswith("file:/"):
        path = Path(os.fsdecode(unquote_to_bytes(str(path).removeprefix("file:"))))
    if "\0" in str(path):
        raise ValueError("a path cannot hold a NUL character")
    try:
        beside, here = (
            f / path.expanduser() for f in (context.get("folder", Path.cwd()), Path.cwd())
        )
    except RuntimeError:
        raise ValueError("no such home directory") from None
    is_typed_input = path in context.get("typed", ()) and info.field_name != "dir"
    return here if is_typed_input and not _is_found(beside) and _is_found(here) else beside


def _is_found(path: Path) -> bool:
    """Whether anything is at a path, which may be a glob or name a file for each baseline."""
    root = next(part for part in (path, *path.parents) if os.path.exists(part))  # noqa: PTH110
    pattern = re.sub(r"\{(ant1|ant2|pol)\}", "*", str(path.relative_to(root)))
    return root == path or any(glob.iglob(pattern, root_dir=root, recursive=True))  # noqa: PTH207


def _to_json(path: Path) -> str:
    """JSON holds only Unicode, so a path with other bytes in it is stored as a URI."""
    return path.as_uri() if re.search("[\udc80-\udcff]", str(path)) else str(path)


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _ordered(pair: tuple[float, float]) -> tuple[float, float]:
    if not pair[0] <= pair[1]:
        raise ValueError("give it as [low, high]")
    return pair


Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Finite = Annotated[float, Field(allow_inf_nan=False)]
Interval = Annotated[tuple[Finite, Finite], AfterValidator(_ordered)]
#: A path, made absolute against the `folder` of the validation context. One that was `typed` on the
#: command line, and is not there, is looked for in the working directory.
Location = Annotated[
    Path,
    AfterValidator(_anchored),
    PlainSerializer(_to_json, when_used="json"),
]
#: A list, for which a single value may stand.
Several = Annotated[list[T], BeforeValidator(_listed)]
