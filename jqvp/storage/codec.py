"""Trees of arrays as versioned NetCDF files, written atomically and read without running code."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jqvp.files import writing
from jqvp.version import __version__

FORMAT_VERSION = 5
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def write_tree(tree: xr.DataTree, path: str | PathLike[str], *, kind: str) -> None:
    """Write beside `path`, then rename, so that `path` never holds a part of a file."""
    target = Path(path).expanduser().resolve()
    if target.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give a file's name, such as fit.nc.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {target.parent} does not exist. Make it first.")
    tree = tree.copy()
    tree.attrs.update(
        format="jqvp", format_version=FORMAT_VERSION, kind=kind, jqvp_version=__version__
    )
    checksums = {
        node.path: {
            name: {"fletcher32": True}
            for name, array in node.data_vars.items()
            if array.ndim and array.size and array.dtype.kind in "biuf"
        }
        for node in tree.subtree
    }
    # In memory, because HDF5 can crash the process when a disk fills up under it.
    content = tree.to_netcdf(engine="h5netcdf", encoding=checksums)
    with writing(target) as file:
        file.write(content)


def read_tree(path: str | PathLike[str]) -> xr.DataTree:
    """Read all of a file into memory, having checked that it is ours and not too new."""
    source = Path(path).expanduser()
    foreign = f"{path} is not a jqvp file. jqvp.load reads only what a fit's save() wrote."
    with source.open("rb") as file:
        if not _HDF5_SIGNATURE.startswith(file.read(len(_HDF5_SIGNATURE))):
            raise ValueError(foreign)
        file.seek(0)
        with reporting_damage(path):
            import h5py

            with h5py.File(file) as raw:
                name, version = raw.attrs.get("format"), raw.attrs.get("format_version")
        if not isinstance(name, str) or name != "jqvp":
            raise ValueError(foreign)
        with reporting_damage(path):
            version = int(np.ravel(version)[0])
        if version > FORMAT_VERSION:
            raise ValueError(
                f"{path} has format version {version}, but jqvp {__version__} reads only up to "
                f"{FORMAT_VERSION}. Upgrade jqvp to load this newer file."
            )
        with reporting_damage(path), xr.open_datatree(file, engine="h5netcdf") as tree:
            # Not `tree.load()`, which skips any variable that is named like a group.
            for node in tree.subtree:
                for variable in node.variables.values():
                    variable.load()
            return tree


@contextmanager
def reporting_damage(path: str | PathLike[str]) -> Iterator[None]:
    """Turn whatever goes wrong while a file is decoded into one clear error."""
    try:
        yield
    except (OSError, LookupError, ValueError, TypeError, RuntimeError, AttributeError) as error:
        raise ValueError(
            f"{path} is cut off or damaged, and cannot be loaded ({error}). "
            "Copy it again from its source, or fit and save again."
        ) from error


def to_group(arrays: Mapping[str, Any]) -> xr.Dataset:
    """Store arrays of any shapes, each with dimensions of its own."""
    return xr.Dataset(
        {
            name: ([f"{name}_axis{axis}" for axis in range(np.ndim(array))], np.asarray(array))
            for name, array in arrays.items()
        }
    )


def from_group(node: Any) -> dict[str, np.ndarray]:
    """The arrays of one node."""
    return {
        name: array.values.astype(str) if array.dtype.kind in "OT" else array.values
        for name, array in node.data_vars.items()
    }
