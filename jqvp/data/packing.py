"""Data sets and scalings as named arrays of numbers or text, which is what a file holds."""

import json
from collections.abc import Mapping
from dataclasses import astuple
from typing import Any

import numpy as np
import pandas as pd

from jqvp.data.censoring import Censoring
from jqvp.data.dataset import Dataset, Halves, with_null_space
from jqvp.data.design import DesignSpec
from jqvp.data.outliers import Winsorising
from jqvp.data.panel import Panel
from jqvp.data.scaling import Scaling
from jqvp.data.wording import listed
from jqvp.errors import warn

_FORMAT_VERSION = 1
_VECTORS = ("x_centre", "x_scale", "pilot")
# What files call the fields of a Winsorising.
_WINSORISING = ("wild_beyond", "pulled_to", "winsorised_width")


def pack(dataset: Dataset) -> dict[str, np.ndarray]:
    """Everything but the design. The table and the row labels go as the bytes of an Arrow file."""
    table = pd.DataFrame(index=dataset.index) if dataset.table is None else dataset.table
    index = dataset.index
    about = {
        "version": _FORMAT_VERSION,
        "weight_kind": dataset.weight_kind,
        "notes": dataset.notes,
        "time": dataset.time,
        "halves": None if dataset.halves is None else dataset.halves.how,
        "columns": None if dataset.table is None else list(table.columns),
        "index_names": [
            name if isinstance(name, int | None) else str(name) for name in index.names
        ],
        "range": [index.start, index.stop, index.step]
        if isinstance(index, pd.RangeIndex)
        else None,
        "frequency": index.freqstr if isinstance(index, pd.DatetimeIndex) else None,
    }
    n_levels = 0 if about["range"] else index.nlevels
    labels = [("the index", pd.Series(index.get_level_values(at))) for at in range(n_levels)]
    arrays = {
        "about": np.array([json.dumps(about)]),
        "y": dataset.y,
        "X": dataset.X,
        "weights": dataset.weights,
        "table": to_arrow([*table.items(), *labels]),
    }
    if dataset.panel is not None:
        arrays["groups"] = np.stack(dataset.panel.codes)
        arrays["pilot_effects"] = np.concatenate(dataset.panel.pilot)
    if dataset.random is not None:
        arrays["categories"] = np.stack(dataset.random.codes)
    if dataset.spreads is not None:
        arrays["spreads"] = dataset.spreads
    if dataset.halves is not None:
        arrays["first_half"] = dataset.halves.first.astype(np.uint8)
    if (censoring := dataset.censoring) is not None:
        arrays["limits"] = np.stack([censoring.lower, censoring.upper])
        arrays["depth"] = np.array([censoring.depth])
        arrays |= {"selected": censoring.selected.astype(np.uint8), "selecting": censoring.lines}
    return arrays if dataset.kept is None else {**arrays, "kept": dataset.kept.astype(np.uint8)}


def unpack(arrays: Mapping[str, np.ndarray], design: DesignSpec) -> Dataset:
    """Undo `pack`."""
    about = json.loads(str(arrays["about"][0]))
    if about["version"] != _FORMAT_VERSION:
        raise ValueError(
            f"The stored data have version {about['version']}, and this jqvp reads version "
            f"{_FORMAT_VERSION}. Upgrade jqvp."
        )
    stored, n_columns = from_arrow(arrays["table"]), len(about["columns"] or ())
    index = _index(stored.iloc[:, n_columns:], about)
    table = None
    if about["columns"] is not None:
        table = stored.iloc[:, :n_columns] if n_columns else pd.DataFrame(index=index)
        table = table.set_axis(about["columns"], axis="columns").set_axis(index)
    y, panel, censoring = np.asarray(arrays["y"], dtype=np.float64), None, None
    if design.groups:
        codes = tuple(arrays["groups"])
        panel = Panel(
            codes, tuple(np.split(arrays["pilot_effects"], np.cumsum(Panel(codes).sizes)[:-1]))
        )
    if design.limits:
        lower, upper = arrays["limits"]
        selection = arrays["selected"] > 0, arrays["selecting"], float(arrays["depth"][0])
        censoring = Censoring(lower, upper, *selection)
    dataset = Dataset(
        y=y,
        X=np.asarray(arrays["X"], dtype=np.float64).reshape(len(y), len(design.terms)),
        weights=np.asarray(arrays["weights"], dtype=np.float64),
        weight_kind=about["weight_kind"],
        index=index,
        design=design if table is None else design.with_types_of(table),
        notes=tuple(about["notes"]),
        table=table,
        kept=np.asarray(arrays["kept"], dtype=bool) if "kept" in arrays else None,
        panel=panel,
        censoring=censoring,
        random=Panel(tuple(arrays["categories"])) if design.random else None,
        spreads=arrays.get("spreads"),
        time=about.get("time"),
        halves=Halves(arrays["first_half"] > 0, about["halves"]) if about.get("halves") else None,
    )
    return with_null_space(dataset)


def pack_scaling(scaling: Scaling) -> dict[str, np.ndarray]:
    """Each field as an array; the notes as one text."""
    arrays = {
        name: np.atleast_1d(getattr(scaling, name)) for name in ("y_centre", "y_scale", *_VECTORS)
    }
    arrays |= dict(zip(_WINSORISING, astuple(scaling.winsorising), strict=True))
    if scaling.plain:
        arrays |= {
            "reached": np.array(scaling.reached),
            "plain": np.array([*scaling.plain.values()]),
        }
    if scaling.basis is not None:
        arrays["basis"] = scaling.basis
    return {**arrays, "notes": np.array([json.dumps(scaling.notes)])}


def unpack_scaling(arrays: Mapping[str, np.ndarray]) -> Scaling:
    """Undo `pack_scaling`."""
    arrays = {"winsorised_width": np.zeros(2), **arrays}
    return Scaling(
        y_centre=float(arrays["y_centre"][0]),
        y_scale=float(arrays["y_scale"][0]),
        winsorising=Winsorising(
            *(np.asarray(arrays[name], dtype=np.float64) for name in _WINSORISING)
        ),
        notes=tuple(json.loads(str(arrays["notes"][0]))),
        plain=dict(zip(map(int, arrays.get("reached", ())), arrays.get("plain", ()), strict=True)),
        basis=arrays.get("basis"),
        **{name: np.asarray(arrays[name], dtype=np.float64) for name in _VECTORS},
    )


def _index(levels: pd.DataFrame, about: dict[str, Any]) -> pd.Index:
    names = about["index_names"]
    if about["range"]:
        return pd.RangeIndex(*about["range"], name=names[0])
    if len(names) > 1:
        return pd.MultiIndex.from_frame(levels, names=names)
    index = pd.Index(levels.iloc[:, 0]).rename(names[0])
    if about["frequency"]:
        try:
            return pd.DatetimeIndex(index, freq=about["frequency"])
        except ValueError:  # a calendar with holidays, which its name does not describe
            pass
    return index


def to_arrow(columns: list[tuple[str, pd.Series]]) -> np.ndarray:
    """Named columns of any type as the bytes of an Arrow file, which numbers them from 0."""
    import pyarrow

    storable, as_text = {}, []
    for at, (name, column) in enumerate(columns):
        column = column.reset_index(drop=True)
        if isinstance(column.dtype, pd.SparseDtype):
            column = column.sparse.to_dense()
        if column.dtype.kind not in "biufMm" and not _survives(column):
            # Categories, such as the intervals of pd.cut, keep their order and read the same.
            if not isinstance(column.dtype, pd.CategoricalDtype):
                column = column.astype(object)
                as_text.append(name)
            column = column.map(str, na_action="ignore")
        storable[str(at)] = column
    if as_text:
        warn(f"{listed(as_text)} holds values of a kind that files do not, and was saved as text.")
    table = pyarrow.Table.from_pandas(pd.DataFrame(storable), preserve_index=False)
    sink, options = pyarrow.BufferOutputStream(), pyarrow.ipc.IpcWriteOptions(compression="zstd")
    with pyarrow.ipc.new_file(sink, table.schema, options=options) as writer:
        writer.write_table(table)
    return np.frombuffer(sink.getvalue(), dtype=np.uint8)


def _survives(column: pd.Series) -> bool:
    import pyarrow

    try:
        table = pyarrow.Table.from_pandas(column.to_frame("column"))
        table.slice(0, 1).to_pandas()
    except (pyarrow.ArrowException, TypeError, ValueError, OverflowError):
        return False
    return not pyarrow.types.is_nested(table.schema.types[0])


def from_arrow(raw: np.ndarray) -> pd.DataFrame:
    """Undo `to_arrow`."""
    import pyarrow

    try:
        table = pyarrow.ipc.open_file(np.asarray(raw, dtype=np.uint8).tobytes()).read_all()
        table.validate(full=True)
        return table.to_pandas()
    except (pyarrow.ArrowException, OSError) as error:
        raise ValueError(f"The stored table is damaged ({error}).") from error
