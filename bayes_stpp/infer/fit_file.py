"""The fit file: ArviZ's groups, and all that is needed to rebuild the program, in one netCDF.

The root's attributes are JSON: ``format_version``, ``spec``, and ``state``, whose arrays are the
variables of the group ``state``. ``checksums``, which older files lack, shows any damage to them.
"""

import hashlib
import io
import json
import os
import zlib
from importlib import metadata
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr

from bayes_stpp.core.program import Program
from bayes_stpp.core.registry import build_model, import_families, model_class
from bayes_stpp.data.stored import decode, encode
from bayes_stpp.errors import InputError
from bayes_stpp.io.output import atomic
from bayes_stpp.io.replacing import FIT, check_replaceable

FORMAT_VERSION = 5
#: Times come back in the unit that they were saved in, which also reaches before 1678.
_TIMES = xr.coders.CFDatetimeCoder(time_unit="us")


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
    attributes["checksums"] = json.dumps(_checksums(attributes, {**groups, "state": stored}))
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs=attributes), **groups, "state": stored})
    packed = {name: {"zlib": True, "complevel": 1} for name in stored if stored[name].size > 1000}
    # HDF5 can crash on a full disk, so the file is built in memory and written as plain bytes.
    content = tree.to_netcdf(engine="h5netcdf", encoding={"/state": packed})
    with atomic(path) as file:
        file.write(content)


def _checksums(attributes: dict[Any, str], groups: dict[str, xr.Dataset]) -> dict[str, int]:
    """Sum up each variable apart, so that others may be added to the file later."""
    sums = {name: zlib.crc32(attributes[name].encode()) for name in ("spec", "state")}
    for group, dataset in groups.items():
        for name, variable in dataset.variables.items():
            values = variable.to_numpy()
            if values.dtype.kind == "f":  # NaN has many bit patterns.
                values = np.where(np.isnan(values), np.nan, values)
            if values.dtype.kind in "biuf":
                sums[f"{group}/{name}"] = zlib.crc32(values.tobytes())
            elif values.dtype.kind in "OU":
                sums[f"{group}/{name}"] = zlib.crc32(json.dumps(values.tolist()).encode())
    return sums


def read(path: str | os.PathLike[str]) -> tuple[Program, dict[str, Any], dict[str, xr.Dataset]]:
    """Return the program, the fit's record and ArviZ's groups."""
    if not Path(path).is_file():
        raise InputError(f"There is no fit file at {path}. Make one with `bayes-stpp fit`.")
    try:  # As plain bytes, the file can be read while another program holds HDF5's lock on it.
        content = io.BytesIO(Path(path).read_bytes())
    except OSError as error:
        raise InputError(
            f"Cannot read {path}: {error.strerror}. Check its permissions, and close any program "
            "that has locked it."
        ) from None
    try:
        with h5py.File(content) as file:  # If h5netcdf meets damage here, it prints a traceback.
            dict(file.attrs)
        with xr.open_datatree(
            content, engine="h5netcdf", decode_times=_TIMES, decode_timedelta=False
        ) as tree:
            attributes = dict(tree.attrs)
            groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
        version = json.loads(attributes["format_version"])
        if version > FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {version}, but this bayes_stpp reads up to "
                f"{FORMAT_VERSION}. Upgrade bayes_stpp."
            )
        written = json.loads(attributes.get("checksums", "{}"))
        if not written.items() <= _checksums(attributes, groups).items():
            raise InputError(
                f"{path} is damaged, or was changed after it was saved. Restore it from a copy, or "
                "make it again with `bayes-stpp fit`."
            )
        import_families()  # They define some of the stored classes.
        spec = json.loads(attributes["spec"])
        model = build_model({**model_class(spec["model"]).former_defaults, **spec})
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
