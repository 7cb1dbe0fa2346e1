"""The factor s(x): the columns by which a curve departs from a straight line."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from jqvp.data.factors import Factor, Values
from jqvp.data.splines import Spline
from jqvp.data.wording import listed, rows
from jqvp.errors import warn

SIZE = 20
_MOST_CURVES = 30
_SLACK = 1e-3  # of the range of x, which rounding or a numerical derivative may pass


@dataclass(frozen=True, eq=False)
class Curve(Factor):
    """A curve in x, or one for each category of `by`.

    Attributes:
        x: A factor of one numeric column.
        by: A categorical one, or None.
        size: How many B-splines each curve is made from.
        period: The length of a cycle in x, or None.
        splines: Each category's, by its position. One with under three values of x has none.
    """

    x: Factor = field(kw_only=True)
    by: Factor | None = None
    size: int = SIZE
    period: float | None = None
    splines: dict[int, Spline] = field(default_factory=dict)

    @property
    def parts(self) -> tuple[Factor, ...]:
        return (self.x,) if self.by is None else (self.x, self.by)

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for part in self.parts for name in part.variables))

    @property
    def column_names(self) -> list[list[str]]:
        """Those of each spline."""
        return [[f"{self.name}[{one}]" for one in self._fields(at)] for at in self.splines]

    def fit(self, table: pd.DataFrame, as_response: bool = False) -> tuple[Factor, Values]:
        x, values = self.x.fit(table)
        if x.categories is not None or values.data.shape[1] != 1:
            raise ValueError(
                f"{self.name!r} needs one column of numbers, and {x.name!r} is not that. For "
                f"categories write {x.name} or re({x.name}); for dates, add a column of numbers."
            )
        by, codes = None, np.zeros(len(table), int)
        if self.by is not None:
            by, (codes, *_) = self.by.fit(table)
        if (count := codes.max() + 1) > _MOST_CURVES:
            raise ValueError(
                f"{self.name!r} would be {count:,} curves, one for each value of by=, and "
                f"{_MOST_CURVES} is the most. Group the values, or write s(x) + re(name)."
            )
        splines = {}
        for at in range(count):
            own = values.data[codes == at, 0]
            if len(np.unique(own if self.period is None else own % self.period)) >= 3:
                splines[at] = Spline.of(own, self.period, self.size)
        if not splines:
            raise ValueError(
                f"{self.name!r} needs at least three different values of {x.name!r} for a curve. "
                f"Write {x.name} as a plain term."
            )
        fitted = replace(self, x=x, by=by, splines=splines)
        return fitted, fitted._at(values.data[:, 0], codes)

    def place(self, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """Each row's x, and the position of its category."""
        x = self.x.evaluate(table).data[:, 0]
        return x, np.zeros(len(x), int) if self.by is None else self.by.evaluate(table).data

    def evaluate(self, table: pd.DataFrame) -> Values:
        x, codes = self.place(table)
        for at, spline in self.splines.items() if self.period is None else ():
            (low, high), own = spline.ends, x[(codes == at) & np.isfinite(x)]
            if count := np.count_nonzero(abs(own - own.clip(low, high)) > _SLACK * (high - low)):
                where = f" for {listed([self.label(at)])}" if self.by else ""
                warn(
                    f"{self.name!r} is used beyond the fitted rows{where}, which run from {low:g} "
                    f"to {high:g}, in {rows(count)}. There it goes on as a straight line."
                )
        return self._at(x, codes)

    def spans_intercept(self, values: Values) -> bool:
        return False

    def to_record(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "x": self.x.to_record(),
            "by": self.by and self.by.to_record(),
            "period": self.period,
            "splines": [[at, *spline.to_record()] for at, spline in self.splines.items()],
        }

    @classmethod
    def from_record(cls, record: dict[str, Any], table: pd.DataFrame | None) -> "Curve":
        x, by = (record[part] and Factor.from_record(record[part], table) for part in ("x", "by"))
        splines = {at: Spline(*map(np.array, arrays)) for at, *arrays in record["splines"]}
        return cls(record["name"], x=x, by=by, period=record["period"], splines=splines)

    def _at(self, x: np.ndarray, codes: np.ndarray) -> Values:
        blocks, known = [], np.isfinite(x)
        for at, spline in self.splines.items():
            own = known & (codes == at)
            blocks.append(np.zeros((len(x), spline.coefficients.shape[1])))
            blocks[-1][own] = spline.columns(x[own], self.period)
        data = np.hstack(blocks)
        data[~known] = x[~known, None]
        return Values(data, tuple(one for at in self.splines for one in self._fields(at)))

    def label(self, at: int) -> Any:
        """The category at this position."""
        assert self.by is not None and self.by.categories is not None
        return self.by.categories[at]

    def _fields(self, at: int) -> list[str]:
        prefix = "" if self.by is None else f"{self.label(at)}, "
        return [f"{prefix}{1 + j}" for j in range(self.splines[at].coefficients.shape[1])]
