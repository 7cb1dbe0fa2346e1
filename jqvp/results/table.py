"""A DataFrame that keeps its remark in view, and whose own words are valid LaTeX."""

import re
from html import escape
from pathlib import Path
from typing import Any

import pandas as pd


class Table(pd.DataFrame):
    """A DataFrame in every other way. It prints `attrs["note"]`, if any, below its rows."""

    @property
    def _constructor(self) -> type["Table"]:
        return Table

    def to_latex(self, buf: Any = None, **options: Any) -> str | None:
        """As pandas' own, with the label and plain names escaped. Cells are left to `escape=`."""
        text = super().to_latex(**options)
        labels = [name for axis in self.axes for name in axis.names if isinstance(name, str)]
        names = [name for axis in self.axes for name in axis if str(name).isidentifier()]
        for word in {*labels, *map(str, names)}:
            if (safe := re.sub(r"(?<!\\)([%_])", r"\\\1", word)) != word and "$" not in word:
                cell = rf"(?m)(?:^|(?<=& )|(?<=bf\{{)){re.escape(word)}(?= &| \\\\|\}})"
                text = re.sub(cell, safe.replace("\\", r"\\"), text)
        if buf is None:
            return text
        if hasattr(buf, "write"):
            buf.write(text)
        else:
            Path(buf).expanduser().write_text(text, options.get("encoding") or "utf-8")
        return None

    def to_string(self, *args: Any, **options: Any) -> Any:
        """As pandas' own, with the note."""
        text = super().to_string(*args, **options)
        return f"{text}\n{self.attrs['note']}" if text and "note" in self.attrs else text

    def __repr__(self) -> str:
        """Every column, under the label: in the corner, it would crowd the standard errors out."""
        if "intervals" not in self.attrs or "%" not in (label := str(self.columns.name)):
            return super().__repr__()
        with pd.option_context("display.max_columns", None):
            return f"{label}\n{self.rename_axis(columns=None)!r}"

    def _repr_html_(self) -> str | None:
        html = super()._repr_html_()
        return (
            f"{html}<p>{escape(self.attrs['note'])}</p>" if html and "note" in self.attrs else html
        )
