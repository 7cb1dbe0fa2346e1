"""Bring the containers that users have into two forms: pandas tables and float64 arrays."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jqvp.data.columns import as_numbers, blanks_as_gaps
from jqvp.data.layout import misread
from jqvp.data.wording import choices, listed

_OTHER_TABLES = ("polars", "pyarrow", "narwhals", "modin", "cudf")


def as_pandas(values: Any) -> Any:
    """Convert any kind of table or named column to pandas, and leave the rest as it is."""
    if isinstance(values, np.ndarray):
        return pd.DataFrame(values) if values.dtype.names else values
    if isinstance(values, Mapping):
        return _from_mapping(values)
    if type(values).__module__.partition(".")[0] in _OTHER_TABLES:
        import narwhals

        wrapped = narwhals.from_native(values, allow_series=True, pass_through=True)
        if isinstance(wrapped, narwhals.LazyFrame):
            wrapped = wrapped.collect()
        converted = wrapped.to_pandas()
        return _sorted(converted) if converted.ndim == 1 else converted.apply(_sorted)
    return values


def as_table(values: Any) -> pd.DataFrame | None:
    """A pandas table whose column names are text, or None if the values have no names."""
    values = as_pandas(values)
    if isinstance(values, pd.Series) and values.name not in (None, ""):
        values = values.to_frame()
    if not isinstance(values, pd.DataFrame):
        return None
    return values.set_axis([str(name) for name in values.columns], axis="columns")


def own_index(values: Any) -> pd.Index | None:
    """The row labels that the user gave, which only pandas objects have."""
    if isinstance(values, Mapping):
        return next((v.index for v in values.values() if isinstance(v, pd.Series)), None)
    return values.index if isinstance(values, pd.Series | pd.DataFrame) else None


def shared_index(parts: Mapping[str, Any]) -> pd.Index | None:
    """The row labels of those parts that have any, which must all agree."""
    found = [(name, own_index(values)) for name, values in parts.items()]
    labelled = [(name, index) for name, index in found if index is not None]
    for name, index in labelled[1:]:
        require_same_index(*labelled[0], name, index)
    return labelled[0][1] if labelled else None


def require_same_index(name: str, index: pd.Index, other_name: str, other: pd.Index) -> None:
    """Refuse to pair rows by position when their labels disagree."""
    if index.equals(other):
        return
    if len(index) != len(other):
        detail = f"{len(index):,} and {len(other):,} rows"
    else:
        pairs = enumerate(zip(index, other, strict=True))
        at = next((at for at, (one, two) in pairs if repr(one) != repr(two)), 0)
        detail = f"row {at} is labelled {listed([index[at]])} and {listed([other[at]])}"
    raise ValueError(
        f"{name} and {other_name} have different indexes ({detail}), so their rows cannot be "
        "paired. Match them by label with a.align(b, join='inner', axis=0), or pass .to_numpy() "
        "to pair them by position."
    )


def require_columns(table: pd.DataFrame, names: Iterable[str], where: str = "The table") -> None:
    """Check that each name belongs to exactly one column."""
    names = list(names)
    absent = [name for name in names if name not in table.columns]
    if absent:
        hint = f"{choices(absent[0], table.columns)} {misread(table)}".strip()
        if absent[0] in table.index.names:
            hint = "It is in the index: use table.reset_index()."
        raise ValueError(f"{where} has no column {listed(absent)}. {hint}".strip())
    if not table.columns.is_unique:
        repeated = sorted(set(table.columns[table.columns.duplicated()]).intersection(names))
        if repeated:
            raise ValueError(
                f"{where} has more than one column named {listed(repeated)}. Rename or remove one."
            )


def named_column(table: pd.DataFrame | None, name: str, option: str) -> pd.Series:
    """The column, or level of the index, that an option such as `cluster` names."""
    if table is None:
        raise ValueError(
            f"{option}={name!r} names a column, but the data are not a table. Pass the values."
        )
    if name not in table.columns and name in table.index.names:
        return blanks_as_gaps(pd.Series(table.index.get_level_values(name), index=table.index))
    require_columns(table, [name], f"For {option}, the table")
    return blanks_as_gaps(table[name])


def as_array(values: Any, name: str) -> np.ndarray:
    """A new float64 array, with NaN for whatever is missing or masked."""
    values = as_pandas(values)
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if isinstance(values, pd.Series):
        return as_numbers(values, name if values.name in (None, "") else str(values.name))
    if hasattr(values, "toarray"):  # a SciPy sparse matrix
        values = values.toarray()
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError(f"The rows of {name} must all have the same length.") from None
    if array.dtype.kind == "U":  # one text in a list turns its numbers to text too
        array = np.asarray(values, dtype=object)
    if array.ndim == 0:
        raise TypeError(f"{name} must be an array or a column, not {type(values).__name__}.")
    if array.dtype.kind in "biuf" or array.dtype.name == "bfloat16":
        numbers = array.astype(np.float64)
    elif array.ndim == 2:
        numbers = np.empty(array.shape)
        for j, column in enumerate(array.T):
            numbers[:, j] = as_numbers(pd.Series(column), f"{name}[:, {j}]")
    else:
        numbers = as_numbers(pd.Series(array.ravel()), name).reshape(array.shape)
    if hasattr(values, "mask") and isinstance(values, np.ma.MaskedArray):
        numbers[np.ma.getmaskarray(values)] = np.nan
    return numbers


def as_matrix(table: pd.DataFrame) -> np.ndarray:
    """A new float64 matrix from a table of numbers."""
    matrix = np.empty(table.shape, order="F")
    for j, (name, column) in enumerate(table.items()):
        matrix[:, j] = as_numbers(column, str(name))
    return matrix


def as_vector(values: Any, name: str) -> np.ndarray:
    """A new float64 vector; a single column will do."""
    array = as_array(values, name)
    if array.ndim == 2 and array.shape[1] == 1:
        return array[:, 0]
    if array.ndim != 1:
        raise ValueError(f"{name} must have one value for each row; its shape is {array.shape}.")
    return array


def _sorted(column: pd.Series) -> pd.Series:
    """Arrow lists unordered categories as it met them, which must not choose the reference."""
    if isinstance(column.dtype, pd.CategoricalDtype) and not column.cat.ordered:
        return column.cat.reorder_categories(column.cat.categories.sort_values())
    return column


def _from_mapping(columns: Mapping[Any, Any]) -> pd.DataFrame:
    shared_index({repr(name): column for name, column in columns.items()})
    plain = {name: _plain(column) for name, column in columns.items()}
    one_row = all(np.ndim(column) == 0 for column in plain.values())
    return pd.DataFrame(plain, index=[0] if one_row else None)


def _plain(column: Any) -> Any:
    known = isinstance(column, list | np.ndarray) or hasattr(column, "isna") or np.ndim(column) == 0
    return column if known else np.asarray(column)
