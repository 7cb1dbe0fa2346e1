"""A DataFrame that keeps its remark in view, and whose names stay text in every format."""

import re
from collections.abc import Callable
from functools import cache
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jqvp.results.tables.typesetting import ascii_html, latex_texts, markdown_text


class Table(pd.DataFrame):
    """A DataFrame in every other way. It prints `attrs["note"]`, if any, below its rows.

    `attrs["names"]` lists those of its first texts that only look like LaTeX, to tell them from
    LaTeX that the user adds later.
    """

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        if names := sorted(filter(_looks_like_latex, _texts(self))):
            self.attrs["names"] = names

    @property
    def _constructor(self) -> Callable[..., "Table"]:
        return _derived

    def to_latex(self, buf: Any = None, **options: Any) -> str | None:
        """As pandas' own, with text escaped. Commands and maths that you put in are left alone."""
        return _written(_escaped(self, super().to_latex(**options)), buf, options.get("encoding"))

    def to_html(self, buf: Any = None, **options: Any) -> str | None:
        """As pandas' own, in ASCII, which opens right under any encoding."""
        encoding = options.pop("encoding", None)
        return _written(ascii_html(super().to_html(**options)), buf, encoding)

    def to_markdown(self, buf: Any = None, **options: Any) -> str | None:
        """As pandas' own, with text escaped."""

        def safe(value: Any) -> Any:
            return markdown_text(value) if isinstance(value, str) else value

        plain = pd.DataFrame(self).apply(lambda c: c.map(safe) if c.dtype.kind == "O" else c)
        plain = plain.rename(index=safe, columns=safe).rename_axis(index=safe)
        return plain.to_markdown(buf, **options)

    @property
    def style(self) -> Any:
        """As pandas' own, whose `to_latex` escapes text too."""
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


def _derived(*args: Any, **options: Any) -> Table:
    """What pandas makes from a table. It passes the `attrs` on by itself."""
    table = Table.__new__(Table)
    pd.DataFrame.__init__(table, *args, **options)
    return table


@cache
def _styler() -> type:
    from pandas.io.formats.style import Styler  # which needs Jinja2

    class TableStyler(Styler):
        def to_latex(self, buf: Any = None, **options: Any) -> str | None:
            latex = _escaped(self.data, super().to_latex(**options))
            return _written(latex, buf, options.get("encoding"))

    return TableStyler


def _texts(table: pd.DataFrame) -> set[str]:
    """Those in its cells, its labels and the names of its axes."""
    cells = table.select_dtypes(exclude="number").to_numpy().ravel()
    labels = [label for axis in table.axes for label in (*axis.names, *np.ravel(axis.to_frame()))]
    return {word for word in (*labels, *cells) if isinstance(word, str)}


def _looks_like_latex(word: str) -> bool:
    """Whether it has a command or maths, and no bare sign that would break a table."""
    return ("\\" in word or word.count("$") > 1) and not re.search(r"(?<!\\)[%&#]", word)


def _escaped(table: pd.DataFrame, latex: str) -> str:
    """Escape each cell of the LaTeX that is one of the table's texts."""
    names = table.attrs.get("names", ())
    words = [word for word in _texts(table) if word in names or not _looks_like_latex(word)]
    safe = {word: text for word, text in latex_texts(words).items() if text != word}
    if not safe:
        return latex
    any_word = "|".join(map(re.escape, sorted(safe, key=len, reverse=True)))
    cell = rf"(?m)(?:^|(?<=[&}}] )|(?<=\{{))(?:{any_word})(?= &| \\\\|\}})"
    return re.sub(cell, lambda found: safe[found[0]], latex)


def _written(text: str, buf: Any, encoding: str | None) -> str | None:
    if buf is None:
        return text
    if hasattr(buf, "write"):
        buf.write(text)
    else:
        Path(buf).expanduser().write_text(text, encoding or "utf-8")
    return None
