"""The fit file: ArviZ's groups, and all that is needed to rebuild the program, in one netCDF.

The root's attributes are JSON: ``format_version``, ``spec``, and ``state``, whose arrays are the
variables of the group ``state``.
"""

import hashlib
import json
import os
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bayes_stpp.core.program import Program
from bayes_stpp.core.registry import build_model, import_families
from bayes_stpp.data.stored import decode, encode
from bayes_stpp.errors import InputError
from bayes_stpp.io.output import atomic
from bayes_stpp.io.replacing import FIT, check_replaceable

FORMAT_VERSION = 1


def _state(program: Program) -> dict[str, Any]:
    return {name: getattr(program, name) for name in ("events", "domain", "design", "level")}


def fingerprint(program: Program) -> str:
    """Digest a program's model and data, and the library's version."""
    arrays: list[np.ndarray] = []
    described = [
        metadata.version("bayes_stpp"),
        program.model.spec(),
        encode(_state(program), arrays),
    ]
    digest = hashlib.blake2b(json.dumps(described).encode())
    for array in arrays:
        digest.update(array.tobytes())
    return digest.hexdigest()


def write(
    path: str | os.PathLike[str],
    program: Program,
    record: dict[str, Any],
    groups: dict[str, xr.Dataset],
) -> None:
    """Write the file atomically, and never over a file of another kind."""
    check_replaceable(path, FIT)
    arrays: list[np.ndarray] = []
    state = encode({"program": _state(program), "fit": record}, arrays)
    stored = xr.Dataset(
        {
            f"array_{index}": ([f"array_{index}_{axis}" for axis in range(array.ndim)], array)
            for index, array in enumerate(arrays)
        }
    )
    attributes = {
        "format_version": json.dumps(FORMAT_VERSION),
        "spec": json.dumps(program.model.spec()),
        "state": json.dumps(state),
        "library_version": json.dumps(metadata.version("bayes_stpp")),
    }
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs=attributes), **groups, "state": stored})
    packed = {name: {"zlib": True, "complevel": 1} for name in stored if stored[name].size > 1000}
    # HDF5 can crash on a full disk, so the file is built in memory and written as plain bytes.
    content = tree.to_netcdf(engine="h5netcdf", encoding={"/state": packed})
    with atomic(path) as file:
        file.write(content)


def read(path: str | os.PathLike[str]) -> tuple[Program, dict[str, Any], dict[str, xr.Dataset]]:
    """Return the program, the fit's record and ArviZ's groups."""
    if not Path(path).is_file():
        raise InputError(f"There is no fit file at {path}. Make one with `bayes-stpp fit`.")
    try:
        with xr.open_datatree(path, engine="h5netcdf", decode_timedelta=False) as tree:
            attributes = dict(tree.attrs)
            groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
        version = json.loads(attributes["format_version"])
        if version > FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {version}, but this bayes_stpp reads up to "
                f"{FORMAT_VERSION}. Upgrade bayes_stpp."
            )
        import_families()  # They define some of the stored classes.
        model = build_model(json.loads(attributes["spec"]))
        stored = groups.pop("state")
        arrays = [stored[f"array_{index}"].to_numpy() for index in range(len(stored))]
        state = decode(json.loads(attributes["state"]), arrays)
        return Program(model, **state["program"]), state["fit"], groups
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, IndexError, RuntimeError) as error:
        raise InputError(
            f"{path} is not a fit file from bayes_stpp, or it is damaged. Make one with "
            "`bayes-stpp fit`."
        ) from error
