"""Models by name, and from spec files."""

import importlib
import os
import pkgutil
import tomllib
from collections.abc import Iterator, Mapping
from functools import cache
from pathlib import Path
from typing import Any

from bayes_stpp.core.model import Model
from bayes_stpp.errors import InputError, unknown

#: The engine knows no family. It finds them as the folders of this package, like plug-ins.
_FAMILIES = "bayes_stpp.models"


@cache
def import_families() -> None:
    """Import every family, which defines its models and the classes that its fit files hold."""
    for family in pkgutil.iter_modules(importlib.import_module(_FAMILIES).__path__):
        importlib.import_module(f"{_FAMILIES}.{family.name}")


def _descendants(cls: Any) -> Iterator[type[Model]]:
    for child in cls.__subclasses__():
        yield child
        yield from _descendants(child)


def _classes() -> dict[str, type[Model]]:
    """Find every subclass of :class:`Model` that sets a ``name``, a user's own included."""
    import_families()
    return {cls.name: cls for cls in _descendants(Model) if "name" in vars(cls)}


def model_names() -> list[str]:
    """List the registered models.

    Returns
    -------
    list
        Their names in alphabetical order, those of your own subclasses of :class:`Model` included.

    Examples
    --------
    >>> "hawkes" in stpp.model_names()
    True
    """
    return sorted(_classes())


def model_class(name: str) -> type[Model]:
    """Find a model by name."""
    if name not in model_names():
        raise unknown("model", name, model_names())
    return _classes()[name]


def build_model(spec: Mapping[str, Any]) -> Model:
    """Build a model from its name under ``"model"`` and its options."""
    options = dict(spec)
    if not isinstance(options.get("model"), str):
        raise InputError('A spec must name its model, as in model = "hawkes".')
    return model_class(options.pop("model"))(**options)


def load_model(source: str | os.PathLike[str] | Mapping[str, Any] | Model, **options: Any) -> Model:
    """Build a model from its name, a TOML spec file or a spec.

    Parameters
    ----------
    source
        A name, a file, a mapping or a model. A spec has ``model``, then the options, either at the
        top or in a table ``[options]``, and a table ``[priors]``.
    **options
        Options that take precedence. A dotted key such as ``"priors.branching"`` sets one entry of
        a table.

    Returns
    -------
    Model
        The model, not yet fitted.

    Examples
    --------
    >>> stpp.load_model("tree-hawkes", depth=2)
    TreeHawkes(depth=2)
    """
    if isinstance(source, Model):
        spec = source.spec()
    elif isinstance(source, Mapping):
        spec = dict(source)
    elif str(source).lower().endswith(".toml"):
        spec = _read_spec(Path(source))
    else:
        spec = {"model": str(source)}
    if isinstance(spec.get("options"), dict):
        spec = spec.pop("options") | spec
    for key, value in options.items():
        spec = _with(spec, key.split("."), value)
    return build_model(spec)


def _with(table: dict[str, Any], path: list[str], value: Any) -> dict[str, Any]:
    key, inner = path[0], table.get(path[0], {})
    if len(path) > 1:
        # A model given by name becomes a spec when one of its options is set.
        value = _with(inner if isinstance(inner, dict) else {"model": inner}, path[1:], value)
    elif key == "priors" and isinstance(value, dict) and isinstance(inner, dict):
        value = inner | value
    return table | {key: value}


def _read_spec(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot read the spec {path}: {error.strerror}.") from None
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"The spec {path} is not valid TOML: {error}.") from None
