"""A DataFrame that keeps its remark in view, and whose own words are valid LaTeX."""

import re
from functools import cache
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

_LATEX = str.maketrans(
    {sign: f"\\{sign}" for sign in "%_&#$"}
    | {"^": r"\textasciicircum{}", "~": r"\textasciitilde{}"}
)


class Table(pd.DataFrame):
    """A DataFrame in every other way. It prints `attrs["note"]`, if any, below its rows."""

    @property
    def _constructor(self) -> type["Table"]:
        return Table

    def to_latex(self, buf: Any = None, **options: Any) -> str | None:
        """As pandas' own, with plain text escaped. Text with a backslash or maths is left alone."""
        return _escaped(self, super().to_latex(**options), buf, options.get("encoding"))

    @property
    def style(self) -> Any:
        """As pandas' own, whose `to_latex` escapes plain text too."""
        return _styler()(self)

    def to_string(self, *args: Any, **options: Any) -> Any:
        """As pandas' own, with the note."""
        text = super().to_string(*args, **options)
        return f"{text}\n{self.attrs['note']}" if text and "note" in self.attrs else text

    def __repr__(self) -> str:
        """Every column, under the label: in the corner, it would crowd the standard errors out."""
        if (label := self.attrs.get("label")) is None or label != self.columns.name:
            return super().__repr__()
        with pd.option_context("display.max_columns", None):
            return f"{label}\n{self.rename_axis(columns=None)!r}"

    def _repr_html_(self) -> str | None:
        html = super()._repr_html_()
        return (
            f"{html}<p>{escape(self.attrs['note'])}</p>" if html and "note" in self.attrs else html
        )


@cache
def _styler() -> type:
    from pandas.io.formats.style import Styler  # which needs Jinja2

    class TableStyler(Styler):
        def to_latex(self, buf: Any = None, **options: Any) -> str | None:
            return _escaped(self.data, super().to_latex(**options), buf, options.get("encoding"))

    return TableStyler


def _escaped(table: pd.DataFrame, latex: str, buf: Any, encoding: str | None) -> str | None:
    """Escape each cell of the LaTeX that is one of the table's texts; then return or write it."""
    cells = table.select_dtypes(exclude="number").to_numpy().ravel()
    labels = [label for axis in table.axes for label in (*axis.names, *np.ravel(axis.to_frame()))]
    for word in {word for word in (*labels, *cells) if isinstance(word, str)}:
        if "\\" not in word and word.count("$") < 2 and (safe := word.translate(_LATEX)) != word:
            cell = rf"(?m)(?:^|(?<=[&}}] )|(?<=\{{)){re.escape(word)}(?= &| \\\\|\}})"
            latex = re.sub(cell, safe.replace("\\", r"\\"), latex)
    if buf is None:
        return latex
    if hasattr(buf, "write"):
        buf.write(latex)
    else:
        Path(buf).expanduser().write_text(latex, encoding or "utf-8")
    return None
