"""Saving, loading and comparing a model. All three follow the fields of its dataclasses.

So a new field is stored with no change here. It needs a default, which models that were stored
without it take. A field's name is part of the stored format.
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields, is_dataclass, replace
from enum import EnumType
from types import NoneType, UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

import numpy as np

from hydra_mpi.model.model import Model, Record
from hydra_mpi.model.systematics.record import modes_from_record
from hydra_mpi.numerics import Arrays


@dataclass(frozen=True)
class SavedModel:
    record: Record
    #: The model's other fields as JSON, in which `{"array": name, "order": ...}` is an array.
    tree: Any
    #: Those of them that the record lacks.
    arrays: Arrays


def save_model(model: Model) -> SavedModel:
    """Return the model as JSON and arrays. What its record holds is not repeated."""
    # The modes are many times the size of the data, and the record holds their factors.
    systematics = replace(model.systematics, modes=np.empty(0, complex))
    arrays = dict(model.record.arrays)
    tree = _save(replace(model, systematics=systematics, record=Record()), "model", arrays)
    del tree["record"]
    own = {name: array for name, array in arrays.items() if name not in model.record.arrays}
    return SavedModel(model.record, tree, own)


def load_model(saved: SavedModel) -> Model:
    model = _load(Model, saved.tree, saved.record.arrays | saved.arrays)
    systematics = replace(model.systematics, modes=modes_from_record(saved.record))
    return replace(model, systematics=systematics, record=saved.record)


def differences(old: Any, new: Any, name: str = "model", tolerance: float = 0) -> Iterator[str]:
    """Say where two models, or two parts of models, differ by more than a relative tolerance."""
    before, after = _parts(old), _parts(new)
    if before is not None and after is not None:
        for part in before | after:
            yield from differences(before.get(part), after.get(part), f"{name}.{part}", tolerance)
    elif isinstance(old, np.ndarray) or isinstance(new, np.ndarray):
        if np.shape(old) != np.shape(new) or not np.allclose(old, new, tolerance, atol=0):
            yield f"{name} has other values"
    elif old != new and not (_are_floats(old, new) and np.isclose(old, new, tolerance, atol=0)):
        yield f"{name} was {old} and is now {new}"


def _are_floats(*values: Any) -> bool:
    return all(isinstance(value, float) for value in values)


def _parts(value: Any) -> dict[Any, Any] | None:
    if is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in fields(value)}
    if isinstance(value, tuple | list):
        return dict(enumerate(value))
    return dict(value) if isinstance(value, dict) else None


def _save(value: Any, path: str, arrays: Arrays) -> Any:
    if isinstance(value, np.ndarray):
        same = (n for n, a in arrays.items() if a.dtype == value.dtype and np.array_equal(a, value))
        name = next(same, path)
        arrays[name] = value
        # BLAS rounds differently for each order, and a chain must go on bit for bit.
        return {"array": name, "order": "F" if np.isfortran(value) else "C"}
    if isinstance(value, slice):
        return [value.start, value.stop]
    if (parts := _parts(value)) is None:
        return value
    saved = {name: _save(part, f"{path}/{name}", arrays) for name, part in parts.items()}
    return list(saved.values()) if isinstance(value, tuple | list) else saved


def _load(kind: Any, saved: Any, arrays: Arrays) -> Any:
    """Return the value of the annotated type `kind` that `_save` was given."""
    if saved is None:
        return None
    if get_origin(kind) in (Union, UnionType):
        kind = next(option for option in get_args(kind) if option is not NoneType)
    if isinstance(saved, dict) and saved.keys() == {"array", "order"}:
        return np.array(arrays[saved["array"]], order=saved["order"])
    if isinstance(kind, type) and is_dataclass(kind):
        hints = get_type_hints(kind)
        return kind(**{name: _load(hints[name], part, arrays) for name, part in saved.items()})
    if hasattr(kind, "_fields"):  # A NamedTuple.
        pairs = zip(get_type_hints(kind).values(), saved, strict=False)
        return kind(*(_load(hint, part, arrays) for hint, part in pairs))
    if get_origin(kind) in (tuple, list):
        return get_origin(kind)(_load(get_args(kind)[0], part, arrays) for part in saved)
    if kind is slice:
        return slice(*saved)
    return kind(saved) if isinstance(kind, EnumType) else saved
