"""What a VAR is asked to fit: a model for its equations, and what is assumed of their terms."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jqvp.data.dataset import Dataset
from jqvp.data.wording import choices
from jqvp.fitting.models import Fitter, is_point_estimator
from jqvp.forecast.series import Series
from jqvp.forecast.var.scenarios import series_position
from jqvp.kernels.prior import BY_COLUMN

_EVERY_LAG = "_lag*"


@dataclass(frozen=True)
class VarModel(Fitter):
    """A model for each equation of a VAR. Make one with `parse_model`.

    Attributes:
        zeros: For some series, the terms that its equation leaves out.
        random_walk: The series whose prior is centred on a random walk. Their current values enter
            the regressions as changes. That leaves the likelihood as it is, and makes the system
            a random walk when every slope on a lag is zero.
    """

    zeros: Mapping[str, Sequence[str]] = field(default_factory=dict)
    random_walk: Sequence[str] = ()

    @property
    def assumptions(self) -> dict[str, Any]:
        """Those of `savs`, `zeros` and `random_walk` that are in use, as JSON values."""
        zeros = {name: list(terms) for name, terms in self.zeros.items()}
        given = {"savs": self.savs, "zeros": zeros, "random_walk": list(self.random_walk)}
        return {name: value for name, value in given.items() if value}

    def regression(
        self, series: Series, equation: int, start: int = 0, stop: int | None = None
    ) -> Dataset:
        """The rows and terms that one equation is fitted to."""
        without = self.zeros.get(series.names[equation], ())
        changes = self._changes(series, equation)
        return series.regression(equation, start, stop, without=without, changes=changes)

    def for_regression(self, series: Series, equation: int, terms: Sequence[str]) -> "VarModel":
        """The model for that regression, whose prior speaks only of the terms that it has."""
        prior, own = self.settings.prior, series.names[equation]
        renamed = {name: f"{name}_change" for name in self._changes(series, equation)}
        centres = {f"{own}_lag1": 1} if own in renamed else {}
        prior = replace(
            prior,
            unshrunk=[renamed.get(str(name), name) for name in prior.unshrunk],
            free=[renamed.get(str(name), name) for name in prior.free],
            normal={
                renamed.get(name, name): (mean - centres.get(name, 0), sd)
                for name, (mean, sd) in prior.normal.items()
            },
        )
        return replace(self, settings=replace(self.settings, prior=prior.only(terms)))

    def in_levels(
        self, series: Series, equation: int, terms: Sequence[str], lines: np.ndarray
    ) -> np.ndarray:
        """Turn that regression's coefficients (..., 1 + terms) into those of the VAR's own terms.

        They then explain the series itself, with a zero for every term that was left out.
        """
        place = {term: 1 + k for k, term in enumerate(series.terms(equation))}
        full = np.zeros((*lines.shape[:-1], 1 + len(place)))
        changes, own = self._changes(series, equation), series.names[equation]
        renamed = {f"{name}_change": name for name in changes}
        full[..., [0, *(place[renamed.get(term, term)] for term in terms)]] = lines
        for name in changes:
            full[..., place[f"{name}_lag1"]] += 1 if name == own else -full[..., place[name]]
        return full

    def _changes(self, series: Series, equation: int) -> list[str]:
        """The series that enter as changes. A covariate does not if that would undo an option."""
        own = series.names[equation]
        zeros, normal = self.zeros.get(own, ()), self.settings.prior.normal
        return [
            name
            for name in series.names[: equation + 1]
            if name in self.random_walk
            and (name == own or not (name in zeros or f"{name}_lag1" in (*zeros, *normal)))
        ]


def parse_model(
    series: Series, *, zeros: Any = None, random_walk: Any = False, **options: Any
) -> VarModel:
    """Check the options of `jqvp.sample`, or those of model="brw", and the VAR's own."""
    given = options.get("model")
    if is_point_estimator(given) and given != "brw":
        raise ValueError(f"A VAR takes a model of jqvp.sample or 'brw', not {given!r}.")
    model = VarModel(
        **vars(Fitter.parse(**options)),
        zeros=_zeros(series, zeros),
        random_walk=_random_walk(series, random_walk),
    )
    if model.random_walk and model.estimator is not None:
        raise TypeError("random_walk moves the prior, and model='brw' has none. Leave it out.")
    terms = series.terms(len(series.names) - 1)
    for option in BY_COLUMN:
        for name in getattr(model.settings.prior, option):
            if name not in terms:
                raise ValueError(
                    f"{option} has {name!r}, which is not the name of a term of this VAR. "
                    f"{choices(str(name), terms, 'terms')}"
                )
    for name in model.random_walk:
        if (change := f"{name}_change") in (*series.names, *series.exog_names):
            raise ValueError(f"The name {change!r} is taken by random_walk. Rename that column.")
        if (lag := f"{name}_lag1") in model.zeros.get(name, ()):
            raise ValueError(
                f"random_walk centres the slope of {name!r} on {lag!r} at 1, but zeros fixes it "
                "at 0. Give only one of the two."
            )
    return model


def _zeros(series: Series, given: Any) -> dict[str, tuple[str, ...]]:
    if not isinstance(given, Mapping | None):
        raise TypeError(
            "zeros must be a dict from a series to the terms that its equation leaves out, such "
            f"as {{{series.names[0]!r}: ['{series.names[-1]}_lag1']}}; got {given!r}."
        )
    every_lag = {
        name + _EVERY_LAG: [f"{name}_lag{1 + k}" for k in range(series.lags)]
        for name in series.names
    }
    found = {}
    for name, named in (given or {}).items():
        equation = series_position(series, name, "zeros")
        terms = series.terms(equation)
        left_out = [term for one in _names(named) for term in every_lag.get(one, [one])]
        for term in left_out:
            if term not in terms:
                remedy = choices(term, terms, "terms")
                if term in series.names:
                    remedy = f"For all lags of that series, write {term + _EVERY_LAG!r}."
                raise ValueError(
                    f"zeros has {term!r}, which is not a term in the equation of {name!r}. {remedy}"
                )
        found[equation] = tuple(term for term in terms if term in left_out)
    return {series.names[i]: found[i] for i in sorted(found) if found[i]}


def _random_walk(series: Series, given: Any) -> tuple[str, ...]:
    if isinstance(given, bool | np.bool_ | None):
        return series.names if given else ()
    chosen = {series_position(series, name, "random_walk") for name in _names(given)}
    return tuple(series.names[i] for i in sorted(chosen))


def _names(given: Any) -> list[str]:
    several = isinstance(given, Iterable) and not isinstance(given, str)
    return [str(name) for name in (given if several else [given])]
