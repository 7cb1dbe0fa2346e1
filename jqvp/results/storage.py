"""Fits on disk: one versioned NetCDF file, written atomically and read without running code."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, fields, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jqvp.data import arguments
from jqvp.data.dataset import Halves
from jqvp.data.design import Design
from jqvp.data.packing import from_arrow, pack, pack_scaling, to_arrow, unpack, unpack_scaling
from jqvp.engines.gibbs.halves import first_half
from jqvp.engines.gibbs.run import Run
from jqvp.engines.gibbs.settings import Settings
from jqvp.files import writing
from jqvp.inference.calibration import Spread
from jqvp.inference.dependence import INDEPENDENT, Dependence
from jqvp.inference.jackknife import Parts
from jqvp.inference.support import Support
from jqvp.results.groups import GroupEffects
from jqvp.results.posterior import Posterior, WithoutData
from jqvp.results.prediction.tails import NORMAL, Tails
from jqvp.version import __version__

FORMAT_VERSION = 4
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


def fit_to_tree(fit: Posterior, include_data: bool = True) -> xr.DataTree:
    """All that a fit needs to be made again. A fit that has no data is stored without."""
    include_data = arguments.flag("include_data", include_data)
    run = fit.run
    attrs = {
        "settings": fit.settings.to_json(),
        "design": fit.design.to_json(),
        "notes": json.dumps(fit.notes),
        "rows": fit.rows,
        "sweeps": run.sweeps,
        "warmup": run.warmup,
        "thin": run.thin,
        "interrupted": int(run.interrupted),
    }

    def draws_of(run: Run) -> xr.Dataset:
        return xr.Dataset(
            {
                name: (("chain", "draw", *parameter.dimensions), run.draws[name])
                for name, parameter in fit.settings.parameters.items()
            }
        )

    groups = {
        "/": xr.Dataset(attrs=attrs),
        "draws": draws_of(run),
        "scaling": to_group(pack_scaling(fit.scaling)),
        "keys": to_group({"keys": run.keys}),
        "state": to_group(run.state),
    }
    for number, half in enumerate(run.halves):
        groups[f"half{number}/draws"] = draws_of(half)
        groups[f"half{number}/keys"] = to_group({"keys": half.keys})
        groups[f"half{number}/state"] = to_group(half.state)
    codes = fit.dependence.codes
    if run.near:
        groups["near"] = to_group(run.near | {"refused": run.refused})
    if include_data and fit.dataset is not None:
        groups["data"] = to_group(pack(fit.dataset))
    else:
        groups["spread"] = to_group(_pack_spread(fit.spread))
        groups["/"].attrs["tails"] = json.dumps(fit.tails)
        codes = tuple(way[:0] for way in codes)  # enough to name the intervals
        if fit.design.groups:
            groups |= _pack_effects(fit.group_effects)
    if codes:
        groups["dependence"] = to_group({"codes": np.stack(codes), "lags": fit.dependence.lags})
    return xr.DataTree.from_dict(groups)


def fit_from_tree(tree: Any) -> Posterior:
    """The inverse of `fit_to_tree`, for a whole tree or a node of a larger one."""
    attrs = tree.attrs
    design = Design.from_json(attrs["design"])
    near = from_group(tree["near"]) if "near" in tree.children else {}
    run = Run(
        draws=from_group(tree["draws"]),
        state=from_group(tree["state"]),
        keys=from_group(tree["keys"])["keys"],
        sweeps=int(attrs["sweeps"]),
        warmup=int(attrs["warmup"]),
        thin=int(attrs["thin"]),
        interrupted=bool(attrs["interrupted"]),
        refused=near.pop("refused", 0),
        near=near,
    )
    halves = [
        replace(
            run,
            draws=from_group(half["draws"]),
            state=from_group(half["state"]),
            keys=from_group(half["keys"])["keys"],
        )
        for half in (tree[name] for name in ("half0", "half1") if name in tree.children)
    ]
    run = replace(run, halves=tuple(halves))
    data: Any
    if "data" in tree.children:
        data = unpack(from_group(tree["data"]), design)
        if halves and data.halves is None:  # A file that does not say was cut in the table's order.
            first = first_half(data, np.arange(len(data.y)))
            data = replace(data, halves=Halves(first, "in the table's order"))
    else:
        notes = tuple(json.loads(attrs["notes"]))
        spread = _unpack_spread(from_group(tree["spread"]))
        effects = _unpack_effects(tree, design) if design.groups else None
        data = WithoutData(design, int(attrs["rows"]), notes, spread, effects, stored_tails(attrs))
    scaling = unpack_scaling(from_group(tree["scaling"]))
    dependence = INDEPENDENT
    if "dependence" in tree.children:
        stored = from_group(tree["dependence"])
        dependence = Dependence(tuple(stored["codes"]), int(stored["lags"]))
    settings = Settings.from_json(attrs["settings"])
    if tree.root.attrs.get("format_version", FORMAT_VERSION) < 4:
        # Until then a column's name meant that column, and not all that a variable is part of.
        settings = replace(settings, prior=settings.prior.renamed(design.alone))
    return Posterior(data, scaling, settings, run, dependence)


def stored_tails(attrs: Mapping[str, Any]) -> Tails:
    """The tails in a node's attributes. A file that has none was written with normal ones."""
    return Tails.of(json.loads(attrs["tails"])) if "tails" in attrs else NORMAL


def _pack_effects(effects: GroupEffects) -> dict[str, xr.Dataset]:
    sets = zip(effects.labels, effects.estimates, effects.variances, strict=True)
    return {
        f"effects{number}": to_group(
            {
                "labels": to_arrow(list(labels.items())),
                "estimates": estimates,
                "variances": variances,
            }  # type: ignore[arg-type]
        )
        for number, (labels, estimates, variances) in enumerate(sets)
    }


def _unpack_effects(tree: Any, design: Design) -> GroupEffects:
    sets = [from_group(tree[f"effects{number}"]) for number in range(len(design.groups))]
    labels = zip(sets, design.group_columns, strict=True)
    return GroupEffects(
        tuple(
            from_arrow(own["labels"]).set_axis(list(names), axis="columns") for own, names in labels
        ),
        tuple(own["estimates"] for own in sets),
        tuple(own["variances"] for own in sets),
    )


def _pack_spread(spread: Spread) -> dict[str, np.ndarray]:
    own = {"smoother": spread.smoother, "unpooled": spread.unpooled * 1, "trust": spread.trust}
    own |= {"shared": np.array([spread.shared])} if spread.shared else {}
    return spread.parts._asdict() | asdict(spread.support) | own


def _unpack_spread(arrays: dict[str, np.ndarray]) -> Spread:
    parts = Parts(*(arrays[name] for name in Parts._fields))
    if "inflation" in arrays:  # Version 1, whose standard errors stay those that were saved.
        levels, size, _ = parts.sampling.shape
        parts = parts._replace(sampling=arrays["inflation"][:, None, None] * parts.sampling)
        support = Support.unlimited(levels, size)
        unchanged = np.zeros((levels, 1 + levels))
        return Spread(parts, support, unchanged, np.zeros(size, bool), np.ones(size))
    support = Support(*(arrays[field.name] for field in fields(Support)))
    own = arrays["smoother"], arrays["unpooled"] > 0, arrays["trust"]
    return Spread(parts, support, *own, float(arrays.get("shared", np.zeros(1))[0]))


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
