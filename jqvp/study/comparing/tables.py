"""`table`, and the names of the fits that stand in one."""

from collections.abc import Mapping, Sequence
from typing import Any

from jqvp.results.fit import Fit
from jqvp.results.result import Result
from jqvp.results.tables.regression_table import RegressionTable, build


def table(
    fits: Mapping[Any, Result] | Sequence[Result],
    terms: str | Sequence[str] | None = None,
    quantiles: Any = None,
    **options: Any,
) -> RegressionTable:
    """A table for a paper, with a block of columns for each fit.

    Args:
        fits: A dict by name, or a list. They may differ in their terms, rows and responses. Point
            estimates have no errors.
        terms: The terms or source columns to show. A fit that lacks one has blanks.
        quantiles: The fitted levels to show. By default those nearest to 0.1, 0.5 and 0.9.
        **options: Those of `Fit.table`.

    Examples:
        >>> classical = jqvp.brw("foodexp ~ income", engel, quantiles=[0.1, 0.5, 0.9])
        >>> jqvp.table({"QVP": fit, "BRW": classical}).to_frame().shape
        (4, 6)
    """
    solutions = {name: fit.solution for name, fit in named(fits).items()}
    return build(solutions, terms, quantiles, **options)  # type: ignore[arg-type]


def named(fits: Any) -> dict[str, Result]:
    """The fits by name. Those of a list are named by their models if these differ, or numbered."""
    example = "such as {'linear': fit, 'spline': other}"
    if not isinstance(fits, Mapping | list | tuple) or not fits:
        raise TypeError(f"fits must be a dict or a list of fits, {example}.")
    members = list(fits.values() if isinstance(fits, Mapping) else fits)
    if others := [type(fit).__name__ for fit in members if not isinstance(fit, Result)]:
        raise TypeError(f"fits must hold what jqvp.sample returns, and not a {others[0]}.")
    if isinstance(fits, Mapping):
        names = list(map(str, fits))
        if len(set(names)) < len(names):
            raise ValueError(f"Two of the fits have one name: {names}. Rename one.")
    else:
        names = [fit.posterior.model_name for fit in members if isinstance(fit, Fit)]
        if len(set(names)) < len(members):
            names = [f"({number + 1})" for number in range(len(members))]
    return dict(zip(names, members, strict=True))
