"""Turn nested data into JSON plus arrays and back, without pickle.

The names given to :func:`storable` and the fields of those classes are part of the fit file's
format. A new field needs a default, so that older files still open.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np
import shapely

from bayes_stpp.errors import InputError

_Class = TypeVar("_Class", bound=type)
_CLASSES: dict[str, type] = {}
#: Field metadata for what a fit file leaves out.
TRANSIENT = {"stored": False}


def storable(name: str) -> Callable[[_Class], _Class]:
    """Let a dataclass be saved in a fit file under a lasting ``name``."""

    def register(cls: _Class) -> _Class:
        _CLASSES[name] = cls
        cls.__getstate__ = without_caches  # type: ignore[method-assign, assignment]
        return cls

    return register


def without_caches(item: Any) -> dict[str, Any]:
    """Return the state to copy or send to a worker. Caches are large, and lose their indexes."""
    return {
        name: value
        for name, value in vars(item).items()
        if not isinstance(getattr(type(item), name, None), functools.cached_property)
    }


def encode(value: Any, arrays: list[np.ndarray]) -> Any:
    """Return the JSON form of ``value``, appending its numeric arrays to ``arrays``."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        if not any(value is seen for seen in arrays):
            arrays.append(value)
        return {"array": next(index for index, seen in enumerate(arrays) if seen is value)}
    if isinstance(value, shapely.Geometry):
        return {"shape": encode(np.frombuffer(shapely.to_wkb(value), np.uint8), arrays)}
    if isinstance(value, list):
        return [encode(item, arrays) for item in value]
    if isinstance(value, tuple):
        return {"tuple": encode(list(value), arrays)}
    if isinstance(value, Mapping):
        return {"mapping": {key: encode(item, arrays) for key, item in value.items()}}
    for name, cls in _CLASSES.items():
        if type(value) is cls and dataclasses.is_dataclass(value):
            kept = [item for item in dataclasses.fields(value) if item.metadata.get("stored", True)]
            fields = {item.name: encode(getattr(value, item.name), arrays) for item in kept}
            return {"class": name, "fields": fields}
    raise TypeError(f"A fit file cannot hold a {type(value).__name__}.")


def decode(value: Any, arrays: list[np.ndarray]) -> Any:
    """Undo :func:`encode`."""
    match value:
        case list():
            return [decode(item, arrays) for item in value]
        case {"float": text}:
            return float(text)
        case {"array": index}:
            return arrays[index]
        case {"shape": content}:
            return shapely.from_wkb(decode(content, arrays).tobytes())
        case {"tuple": items}:
            return tuple(decode(items, arrays))
        case {"mapping": items}:
            return {key: decode(item, arrays) for key, item in items.items()}
        case {"class": name, "fields": fields}:
            if name not in _CLASSES:
                raise InputError(f"The fit holds a {name!r}, which needs a newer bayes_stpp.")
            return _CLASSES[name](**decode({"mapping": fields}, arrays))
    return value
