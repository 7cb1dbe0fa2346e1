"""Fitting a VAR's equations, by one of the samplers or by BRW."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jqvp.errors import SamplingError
from jqvp.estimators.noncrossing import fit_brw
from jqvp.inputs import arguments
from jqvp.inputs.dataset import Dataset
from jqvp.inputs.wording import choices, listed
from jqvp.results.fit import Fit
from jqvp.results.lines import Lines
from jqvp.running.settings import Settings
from jqvp.sampling import fit_each, fit_one
from jqvp.var.series import Series
from jqvp.var.system import spread_evenly

BRW_OPTIONS = ("model", "quantiles", "tightness", "seed", "progress")
# Paths use this many posterior draws whatever the run's length, so they share one compilation.
PATH_DRAWS = 1000


@dataclass(frozen=True)
class Estimator:
    """How each equation is fitted. With a tightness it is BRW, which reads few of the settings."""

    settings: Settings
    tightness: float | None = None

    @classmethod
    def parse(cls, series: Series, **options: Any) -> "Estimator":
        """Check the options of `jqvp.sample`, or those of model="brw"."""
        if options.get("model") == "brw":
            if unused := [name for name in options if name not in BRW_OPTIONS]:
                raise TypeError(
                    f"model='brw' does not sample, and has no use for {listed(unused)}. "
                    f"Its options are {listed(BRW_OPTIONS[1:])}."
                )
            del options["model"]
            tightness = arguments.magnitude(
                "tightness", options.pop("tightness", 1.0), infinite=True
            )
            return cls(Settings.parse(**options), tightness)
        if "tightness" in options:
            raise TypeError("tightness is an option of model='brw' only.")
        settings, terms = Settings.parse(**options), series.terms(len(series.names) - 1)
        for name in settings.prior.unshrunk:
            if name not in terms:
                raise ValueError(
                    f"unshrunk has {name!r}, which is not the name of a term of this VAR. "
                    f"{choices(str(name), terms, 'terms')}"
                )
        return cls(settings)

    @property
    def name(self) -> str:
        """The model's name."""
        return self.settings.model if self.tightness is None else "brw"

    def fit_equations(self, series: Series) -> list[Lines]:
        """Fit every equation to the whole sample, each on a random stream of its own.

        After Ctrl-C, the equations that are left get only as many draws as the interrupted one.
        """
        fits: list[Lines] = []
        shortened: dict[str, Any] = {}
        for i, name in enumerate(series.names):
            data = series.regression(i)
            if self.tightness is not None:
                fits.append(fit_brw(data, self.settings.quantiles, self.tightness))
                continue
            settings = replace(self._settings_for(data), **shortened)
            try:
                fit = fit_one(data, settings, (i,), quiet=True)
            except (SamplingError, ValueError) as error:
                raise type(error)(f"In the equation of {name!r}: {error}") from error
            if fit.posterior.run.interrupted:
                shortened = {"draws": fit.posterior.run.length, "max_draws": None}
            fits.append(fit)
        return fits

    def fit_windows(
        self,
        jobs: Sequence[tuple[Dataset, tuple[int, ...]]],
        reduce: Callable[[int, Lines], Any],
        rows: int,
    ) -> Iterator[Any | SamplingError]:
        """As `fit_each`, for data sets that have the same terms."""
        if self.tightness is None:
            settings = self._settings_for(jobs[0][0])
            return fit_each(jobs, settings, reduce, rows=rows, total=len(jobs))
        fits = (fit_brw(data, self.settings.quantiles, self.tightness) for data, _ in jobs)
        return (reduce(position, fit) for position, fit in enumerate(fits))

    def _settings_for(self, data: Dataset) -> Settings:
        """The settings, less any unshrunk term that this equation does not have."""
        prior = self.settings.prior
        unshrunk = [name for name in prior.unshrunk if name in data.design.terms]
        return replace(self.settings, prior=replace(prior, unshrunk=unshrunk))


def path_draws(fit: Lines, terms: list[str]) -> np.ndarray:
    """The coefficients (draws, levels, 1 + terms) for paths, with zeros for terms left out."""
    draws = fit.coefficients[None]
    if isinstance(fit, Fit):
        pooled = fit.posterior.draws.reshape(-1, *fit.coefficients.shape)
        draws = pooled[spread_evenly(len(pooled), PATH_DRAWS)]
    full = np.zeros((*draws.shape[:2], 1 + len(terms)))
    full[..., [0, *(1 + terms.index(term) for term in fit.terms)]] = draws
    return full
