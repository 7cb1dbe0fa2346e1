"""The table for a paper: terms down, levels across, and errors beneath the estimates."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jqvp.data import arguments
from jqvp.data.levels import quantile_levels
from jqvp.data.wording import choices, listed, second_digit
from jqvp.engines.estimate import INTERCEPT, Estimate
from jqvp.engines.posterior import Posterior
from jqvp.files import writing
from jqvp.results import checks, shrinkage
from jqvp.results.intervals import Columns, Intervals, choose
from jqvp.results.predictions import Predictions
from jqvp.results.tables import typesetting
from jqvp.results.tables.typesetting import Cells, one_line

_STARS = (0.9, 0.95, 0.99)
_PSEUDO_R2 = "Pseudo-R²"
_FIRST, _LAST = (
    ("Response", "Model", "Posterior", "Slopes", "Rows", "Weights"),
    ("Clusters", "Errors"),
)  # of the foot


class RegressionTable:
    """Estimates and their errors, set for a paper. Made by `Fit.table` or `jqvp.table`.

    It prints as text, and shows as HTML in a notebook. Each `to_` method returns the text, or
    writes it to `buf`, a path or an open file.

    Examples:
        >>> fit.table().to_markdown().splitlines()[2]
        '| Quantile | 0.1 | 0.25 | 0.5 | 0.75 | 0.9 |'
    """

    def __init__(self, layout: Cells, own_words: Collection[str]) -> None:
        self._layout, self._own_words = layout, own_words

    def to_latex(
        self,
        buf: Any = None,
        *,
        caption: str | None = None,
        label: str | None = None,
        escape: bool = True,
    ) -> str | None:
        r"""A `tabular`, for a document with `\usepackage{booktabs}`.

        Args:
            buf: Where to write it.
            caption: With one, the tabular stands in a `table`.
            label: That table's key for `\ref`.
            escape: If False, the caption, the `labels` and the names of fits are LaTeX of your
                own. Names from the data are escaped either way.

        Examples:
            >>> fit.table().to_latex("engel.tex", caption="Food & income", label="tab:engel")
        """
        raw = () if arguments.flag("escape", escape) else {*self._own_words, caption or ""}
        return _written(typesetting.latex(self._layout, caption, label, raw), buf)

    def to_html(self, buf: Any = None) -> str | None:
        """A `<table>`, which word processors open too.

        Examples:
            >>> fit.table().to_html()[:6]
            '<table'
        """
        return _written(typesetting.to_html(self._layout), buf)

    def to_markdown(self, buf: Any = None) -> str | None:
        """A pipe table, followed by the notes.

        Examples:
            >>> fit.table().to_markdown("engel.md")
        """
        return _written(typesetting.markdown(self._layout), buf)

    def to_frame(self) -> pd.DataFrame:
        """The terms' cells, as text. `Fit.summary` has the numbers.

        Examples:
            >>> fit.table("income", [0.1, 0.9]).to_frame().shape
            (2, 2)
        """
        layout = self._layout
        blocks = zip(layout.titles, layout.levels, strict=True)
        columns = [(title, level) for title, levels in blocks for level in levels]
        body = layout.body[: len(layout.body) // 2 * 2]  # without the pseudo-R²
        return pd.DataFrame(
            [row[1:] for row in body],
            pd.Index([row[0] for row in body], name="term"),
            pd.MultiIndex.from_tuples(columns, names=["fit", "tau"]),
        )

    def __repr__(self) -> str:
        return typesetting.text(self._layout)

    def _repr_html_(self) -> str:
        return typesetting.to_html(self._layout)


@dataclass(frozen=True)
class Style:
    """What stands in the cells. Without `prob`, standard errors stand beneath the estimates."""

    prob: float | None
    digits: int | None
    stars: bool

    @classmethod
    def of(cls, prob: float | None, digits: Any, stars: Any) -> "Style":
        """From the user's options."""
        digits = None if digits is None else arguments.count("digits", digits, 0)
        return cls(prob, digits, arguments.flag("stars", stars))

    def starred(self, chosen: Intervals, intervals: Callable[[Intervals], Columns]) -> Columns:
        """The `intervals`, with each estimate's number of "stars"."""
        found = intervals(chosen)
        stars = np.zeros(found["estimate"].shape, int)
        for chance in _STARS if self.stars and "se" in found else ():
            ends = intervals(replace(chosen, prob=chance))
            stars += (ends["lower"] > 0) | (ends["upper"] < 0)
        return {"se": stars * np.nan, "stars": stars} | found

    def cells(self, found: Mapping[str, np.ndarray]) -> tuple[list[str], list[str]]:
        """One term's estimates at the levels shown, and what stands beneath them."""
        estimates, errors = found["estimate"], found["se"]
        write, above, beneath = self._writer(estimates, errors), [], []
        for at, (estimate, se) in enumerate(zip(estimates, errors, strict=True)):
            above.append("--" if np.isnan(estimate) else write(estimate) + "*" * found["stars"][at])
            if np.isnan(se):
                beneath.append("")
            elif self.prob is None:
                beneath.append(f"({write(se)})")
            else:
                beneath.append(f"[{write(found['lower'][at])}, {write(found['upper'][at])}]")
        return above, beneath

    def _writer(self, estimates: np.ndarray, errors: np.ndarray) -> Callable[[float], str]:
        """Round to two digits of the least error, or else to three of the largest estimate."""
        if self.digits is not None:
            return f"{{:z.{self.digits}f}}".format
        largest = np.abs(estimates[np.isfinite(estimates)]).max(initial=0)
        unit = errors[errors > 0].min() if (errors > 0).any() else largest / 10 or 0.1
        decimals = second_digit(float(f"{unit:.2g}"))
        if decimals > 6 or largest >= 1e8:
            return "{:.2e}".format
        return f"{{:z.{max(decimals, 0)}f}}".format


def build(
    fits: Mapping[str | None, Estimate],
    terms: Any = None,
    quantiles: Any = None,
    *,
    labels: Mapping[str, str] | None = None,
    digits: int | None = None,
    stars: bool = False,
    prob: float | None = None,
    intervals: str = "calibrated",
    cluster: Any = None,
    hac_lags: int | None = None,
    debiased: bool = False,
) -> RegressionTable:
    """Set fits side by side. `Fit.table` describes the options."""
    style = Style.of(prob, digits, stars)
    if stars and intervals == "posterior":
        raise ValueError("Stars need calibrated errors. Leave out stars or intervals='posterior'.")
    names, labels = _terms(fits, terms), _labels(fits, labels)
    body = [[word] for name in names for word in (labels.get(name, one_line(name)), "")]
    titles, levels, feet, notes, explained = [], [], [], [], [_PSEUDO_R2]
    # A point estimate refuses the options of intervals, unless they are for a fit beside it.
    beside_errors = any(isinstance(fit, Posterior) for fit in fits.values())
    for title, fit in fits.items():
        shown, chosen = _levels(fit.levels, quantiles, len(fits)), choose(fit)
        if isinstance(fit, Posterior) or not beside_errors:
            chosen = choose(
                fit, 0.9 if prob is None else prob, intervals, cluster, hac_lags, debiased=debiased
            )
        found = style.starred(chosen, Intervals.of_coefficients)
        shares = (
            np.full(len(fit.levels), np.nan)
            if fit.dataset is None
            else Predictions(chosen.fit).pseudo_r2()
        )
        explained += [
            "" if np.isnan(share) else f"{share:z.3f}" for share in np.array(shares)[shown]
        ]
        own = {name: j for j, name in enumerate(fit.names)}
        for at, name in enumerate(names):
            above = beneath = [""] * len(shown)
            if name in own:
                above, beneath = style.cells({k: v[shown, own[name]] for k, v in found.items()})
            body[2 * at] += above
            body[2 * at + 1] += beneath
        response = fit.design.response
        response = labels.get(response, one_line(response))
        titles.append(response if title is None else one_line(title))
        levels.append([f"{tau:.4g}" for tau in fit.levels[shown]])
        feet.append({"Response": "" if title is None else response, **_foot(fit, chosen)})
        notes += _cautions(title, fit, shown)
        if far := shrinkage.far_terms(chosen.fit, [own[name] - 1 for name in names if name in own]):
            notes.append(one_line(far if title is None else f"{title}: {far}"))
    body += [explained] * any(explained[1:])
    layout = Cells(titles, levels, body, _joined(feet), _key(style) * beside_errors + notes)
    return RegressionTable(layout, {*labels.values(), *filter(None, fits)})


def of_estimands(
    fit: Estimate,
    chosen: Intervals,
    names: Sequence[str],
    intervals: Callable[[Intervals], Columns],
    quantiles: Any,
    labels: Mapping[str, str] | None,
    style: Style,
    notes: list[str],
) -> RegressionTable:
    """One fit's table of estimands in one unit, whose `intervals` are (names, Q)."""
    labels = _checked_labels(labels, [*names, fit.design.response])
    shown, found = _levels(fit.levels, quantiles, 1), style.starred(chosen, intervals)
    cells = style.cells({key: values[:, shown].ravel() for key, values in found.items()})
    body = []
    for name, above, beneath in zip(
        names, *np.reshape(cells, (2, len(names), -1)).tolist(), strict=True
    ):
        body += [[labels.get(name, name.capitalize()), *above], ["", *beneath]]
    title = labels.get(fit.design.response, one_line(fit.design.response))
    notes = [*_key(style), *map(one_line, notes), *_cautions(None, fit, shown)]
    levels = [f"{tau:.4g}" for tau in fit.levels[shown]]
    layout = Cells([title], [levels], body, _joined([_foot(fit, chosen)]), notes)
    return RegressionTable(layout, {*labels.values()})


def _joined(feet: list[dict[str, str]]) -> list[list[str]]:
    """The rows of the foot that any fit fills."""
    rows = dict.fromkeys([*_FIRST, *(row for each in feet for row in each if row not in _LAST)])
    foot = ([row, *(each.get(row, "") for each in feet)] for row in (*rows, *_LAST))
    return [row for row in foot if any(row[1:])]


def _terms(fits: Mapping[str | None, Estimate], terms: Any) -> list[str]:
    """The rows: those asked for, each of which some fit must have; or all, the intercept last."""
    linear = (fit.design.terms[: fit.design.linear] for fit in fits.values())
    every = list(dict.fromkeys(term for terms in linear for term in terms))
    if terms is None:
        return [*every, INTERCEPT]
    names = []
    for wanted in [terms] if isinstance(terms, str | int) else terms:
        found, errors = [INTERCEPT] * (wanted == INTERCEPT), []
        for design in () if found else (fit.design for fit in fits.values()):
            try:
                own = design.positions([wanted])
                found += [design.terms[j] for j in [j for j in own if j < design.linear] or own]
            except ValueError as error:
                errors.append(error)
        if not found:
            raise errors[-1]
        names += found
    if not names:
        raise ValueError("terms is empty. Name some, or leave it out to get all.")
    return list(dict.fromkeys(names))


def _labels(fits: Mapping[str | None, Estimate], labels: Any) -> dict[str, str]:
    designs = [fit.design for fit in fits.values()]
    return _checked_labels(
        labels, [INTERCEPT, *(n for d in designs for n in (*d.terms, d.response))]
    )


def _checked_labels(labels: Any, known: list[str]) -> dict[str, str]:
    if not isinstance(labels, Mapping | None):
        raise TypeError("labels must map names to what to show, such as {'educ': 'Schooling'}.")
    for name in labels or {}:
        if name not in known:
            hint = choices(str(name), known, "names")
            raise ValueError(f"labels has {name!r}, which is no term or response. {hint}")
    return {name: one_line(label) for name, label in (labels or {}).items()}


def _levels(fitted: np.ndarray, quantiles: Any, fits: int) -> Any:
    if quantiles is not None:
        return [checks.level_position(fitted, tau) for tau in quantile_levels(quantiles)]
    # The quartiles lean inwards, so that a tie gives levels that mirror each other.
    usual = (0.1, 0.2501, 0.5, 0.7499, 0.9) if fits == 1 else (0.1, 0.5, 0.9)
    return checks.nearest_levels(fitted, usual)


def _foot(fit: Estimate, chosen: Intervals) -> dict[str, str]:
    data = fit.dataset
    foot = {}
    if data is not None:
        foot["Rows"] = f"{np.count_nonzero(data.weights):,}"
        weights = {"freq": f"frequency, {data.weights.sum():,.0f} in all", "sampling": "sampling"}
        foot["Weights"] = weights.get(data.weight_kind, "")
    if not isinstance(fit, Posterior):
        return foot | {"Errors": "none"}
    foot = {"Rows": f"{fit.rows:,}", "Model": one_line(fit.model_name)} | foot
    foot["Slopes"] = shrinkage.word(chosen).lower()
    foot["Posterior"] = "approximate" * (fit.settings.engine == "approximate")
    foot |= {one_line(row): one_line(cell) for row, cell in fit.structure.items()}
    if chosen.kind == "posterior":
        return foot | {"Errors": "raw posterior"}
    assert isinstance(chosen.fit, Posterior)
    dependence = chosen.fit.dependence
    if data is not None and not dependence.lags:
        counts = (len(np.unique(way[data.weights > 0])) for way in dependence.codes)
        foot["Clusters"] = " and ".join(f"{count:,}" for count in counts)
    return foot | {"Errors": f"calibrated, {dependence.label}".strip(", ")}


def _key(style: Style) -> list[str]:
    key = ["Standard errors in parentheses."]
    if style.prob is not None:
        key = [f"{100 * style.prob:g}% intervals in brackets."]
    return key + ["*, **, ***: the 90%, 95%, 99% interval excludes zero."] * style.stars


def _cautions(title: str | None, fit: Estimate, shown: Any) -> list[str]:
    """What a reader of the table alone must know."""
    if not isinstance(fit, Posterior):
        return []
    of, found = "" if title is None else f" of {listed([one_line(title)])}", []
    if not fit.converged:
        found.append(f"The fit{of} has NOT CONVERGED.")
    if fit.reached[shown].any():
        found.append(f"Levels{of} that outliers reach have no errors.")
    if fit.short_panel:
        found.append(f"The groups{of} are short, which understates differences across levels.")
    return found


def _written(text: str, buf: Any) -> str | None:
    if buf is None:
        return text
    if hasattr(buf, "write"):
        buf.write(text)
    else:
        with writing(Path(buf).expanduser()) as file:
            file.write(text.encode())
    return None
