"""Categories: which ones a fit saw, and the numbers that stand for each."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from operator import length_hint
from typing import Any

import numpy as np
import pandas as pd

from jqvp.data.columns import quoted, refuse_disguised, refuse_labelled
from jqvp.data.limits import require_within
from jqvp.data.wording import listed, rows
from jqvp.errors import warn

Label = str | int | float | bool

# Text becomes dummies unasked only up to this many values.
_MOST_UNASKED = 100
# With more values than this, and fewer than two rows to a value, a column is an identifier.
_FEWEST_IDENTIFIERS = 20
# Accents, unseen characters, spaces and stops; but "A-" and "1.5" mean theirs.
_UNMEANT = re.compile(
    r"[\x00-\x08\u0300-\u036f\u00ad\u200b-\u200f\ufeff]|(?<=[^\W\d])[-–/](?=[^\W\d])|(?<=\w{3})\*+\s*$"
    r"|^\s+|[\s_.,;:!?'’\"](?!\d)|(?<=[^\W\d])[\s_]+"
)


def find_categories(column: pd.Series, name: str, asked: bool, levels: Any) -> tuple[Label, ...]:
    """The categories that occur, in order: that of `levels`, of a categorical type, or sorted.

    Args:
        column: The values.
        name: What to call them.
        asked: Whether the user wrote C(...), and so means them as categories whatever they are.
        levels: The order given in C(...), or None.
    """
    declared = isinstance(column.dtype, pd.CategoricalDtype)
    if not asked:
        (refuse_labelled if declared else refuse_disguised)(column, name)
    if declared:
        used = column.cat.remove_unused_categories().cat.categories
        found = list(dict.fromkeys(map(_label, used)))
    else:
        labels = map(_label, column.dropna().unique())
        found = sorted(set(labels), key=lambda label: (isinstance(label, str), label))
    _refuse_too_many(found, len(column), name, asked)
    warn_of_respellings(found, name)
    if levels is None:
        return tuple(found)
    if not np.iterable(levels):
        raise TypeError(f"The levels of {name!r} must be a list, not {levels!r}.")
    require_within(length_hint(levels), "items", f"The levels of {name!r} have")
    order = list(dict.fromkeys(map(_label, levels)))
    if unlisted := [label for label in found if label not in order]:
        raise ValueError(f"{name!r} holds {listed(unlisted)}, which its levels=[...] leaves out.")
    return tuple(label for label in order if label in found)


def category_codes(column: pd.Series, name: str, categories: Sequence[Label]) -> np.ndarray:
    """Each row's position among the categories, or -1 where it is missing."""
    codes, values = pd.factorize(column)
    labels = [_label(value) for value in values]
    position = {label: at for at, label in enumerate(categories)}
    if unseen := [label for label in labels if label not in position]:
        raise ValueError(
            f"{name!r} holds {listed(unseen)}, which the fit never saw. Its categories are "
            f"{listed(categories, 20)}. Recode or remove those rows."
        )
    return np.array([*(position[label] for label in labels), -1])[codes]


def coding(
    categories: Sequence[Label], contrasts: Any, name: str, reduced: bool
) -> tuple[list[str], np.ndarray]:
    """The names of a factor's columns, and a matrix with their values for each category.

    Args:
        categories: The factor's categories.
        contrasts: As given in C(...); None for dummies with the first category as the reference.
        name: The factor's name.
        reduced: Whether to leave out one column, because other terms already span it.
    """
    levels = list(categories)
    if contrasts is None or len(levels) == 1:
        prefix, first = ("T.", 1) if reduced and len(levels) > 1 else ("", 0)
        return [f"{name}[{prefix}{x}]" for x in levels[first:]], np.eye(len(levels))[:, first:]

    from formulaic.transforms.contrasts import Contrasts, CustomContrasts

    try:
        scheme = contrasts() if isinstance(contrasts, type) else contrasts
        if not isinstance(scheme, Contrasts):
            scheme = CustomContrasts(scheme)
        matrix = scheme.get_coding_matrix(levels, reduced_rank=reduced)
    except (ValueError, TypeError, IndexError) as error:
        raise ValueError(
            f"The contrasts in {name!r} do not suit its categories, {listed(levels, 20)}: "
            f"{str(error).rstrip('.')}."
        ) from error
    template = scheme.get_factor_format(levels, reduced_rank=reduced)
    names = [template.format(name=name, field=field) for field in matrix.columns]
    return names, matrix.to_numpy(dtype=np.float64)


def _label(value: Any) -> Label:
    """A value as JSON holds it. 2.0 is 2, since one gap turns a column of integers to floats."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, Integral):
        return int(value)
    if isinstance(value, Real):
        number = float(value)
        return int(number) if number.is_integer() else number
    if isinstance(value, pd.Timestamp):
        return str(value).removesuffix(" 00:00:00")
    return unicodedata.normalize("NFC", str(value))  # an accent can be stored in two ways


def respellings(labels: Iterable[Any]) -> list[list[Any]]:
    """Each group of labels that differ only in case, spacing, accents or stops."""
    spellings: dict[str, list[Any]] = {}
    for label in labels:
        plain = _UNMEANT.sub("", unicodedata.normalize("NFKD", str(label)).casefold())
        spellings.setdefault(plain, []).append(label)
    return [alike for alike in spellings.values() if len(alike) > 1]


def warn_of_respellings(found: Iterable[Any], name: str) -> None:
    """Of the first such group."""
    for alike in respellings(found)[:1]:
        warn(
            f"{name!r} holds {listed(alike)}, which were kept as separate categories. If they mean "
            "the same, tidy the column, for example with .str.strip(' .').str.lower()."
        )


def _refuse_too_many(found: list[Label], n_rows: int, name: str, asked: bool) -> None:
    count = f"{name!r} has {len(found):,} different values in {rows(n_rows)}"
    examples = f"such as {listed(found[:3])}"
    if asked:
        if len(found) > max(_MOST_UNASKED, n_rows / 2):
            raise ValueError(f"{count}, {examples}: too many for categories. Group them first.")
    elif len(found) > max(_FEWEST_IDENTIFIERS, n_rows / 2):
        raise ValueError(
            f"{count}, {examples}, so it looks like an identifier. Leave it out, or make it the "
            "table's index."
        )
    elif len(found) > _MOST_UNASKED:
        raise ValueError(
            f"{count}, {examples}. If you do want a dummy for each, write C({quoted(name)}) in a "
            f"formula; re({quoted(name)}) pools their effects."
        )
