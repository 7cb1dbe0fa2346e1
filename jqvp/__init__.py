"""Bayesian quantile regression at many quantiles at once. Start with `jqvp.sample`."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from jqvp.version import __version__ as __version__

if TYPE_CHECKING:
    from jqvp import datasets, estimators, study
    from jqvp.decomposition import decompose
    from jqvp.errors import ConvergenceWarning, DataWarning, SamplingError
    from jqvp.estimators import PointEstimate, brw, fused_lasso
    from jqvp.forecast.backtests.backtesting import backtest
    from jqvp.forecast.growth.fit import GrowthAtRisk, growth_at_risk
    from jqvp.forecast.var.fit import VarFit, qvar
    from jqvp.forecast.var.forecast import Forecast
    from jqvp.from_kernels import from_draws
    from jqvp.geweke import joint_distribution_test
    from jqvp.kernels.catalogue import (
        asis,
        centred,
        composite,
        horseshoe,
        independent,
        noncentred,
        smooth,
    )
    from jqvp.kernels.data import Data
    from jqvp.kernels.prior import Prior
    from jqvp.kernels.protocols import SlopePrior, StepPrior
    from jqvp.kernels.sampler import Sampler
    from jqvp.kernels.state import Info, State
    from jqvp.loading import load
    from jqvp.results.fit import Fit
    from jqvp.results.prior_checks import (
        noncrossing_step_scale,
        prior_noncrossing,
        shrinkage_density,
    )
    from jqvp.sampling import approximate, sample, sample_many
    from jqvp.scikit import QuantileRegressor as QuantileRegressor
    from jqvp.study.comparing import compare, table

__all__ = [
    "ConvergenceWarning",
    "Data",
    "DataWarning",
    "Fit",
    "Forecast",
    "GrowthAtRisk",
    "Info",
    "PointEstimate",
    "Prior",
    "Sampler",
    "SamplingError",
    "SlopePrior",
    "State",
    "StepPrior",
    "VarFit",
    "approximate",
    "asis",
    "backtest",
    "brw",
    "centred",
    "compare",
    "composite",
    "datasets",
    "decompose",
    "estimators",
    "from_draws",
    "fused_lasso",
    "growth_at_risk",
    "horseshoe",
    "independent",
    "joint_distribution_test",
    "load",
    "noncentred",
    "noncrossing_step_scale",
    "prior_noncrossing",
    "qvar",
    "sample",
    "sample_many",
    "shrinkage_density",
    "smooth",
    "study",
    "table",
]

# Each name is imported when first used, so that nobody waits for a part they do not need.
_HOMES = {
    "study.comparing": "compare table",
    "forecast.growth.fit": "GrowthAtRisk growth_at_risk",
    "decomposition": "decompose",
    "errors": "ConvergenceWarning DataWarning SamplingError",
    "estimators": "PointEstimate brw fused_lasso",
    "kernels.catalogue": "asis centred composite horseshoe independent noncentred smooth",
    "kernels.data": "Data",
    "kernels.prior": "Prior",
    "kernels.protocols": "SlopePrior StepPrior",
    "from_kernels": "from_draws",
    "geweke": "joint_distribution_test",
    "kernels.sampler": "Sampler",
    "kernels.state": "Info State",
    "loading": "load",
    "results.fit": "Fit",
    "results.prior_checks": "noncrossing_step_scale prior_noncrossing shrinkage_density",
    "sampling": "approximate sample sample_many",
    "scikit": "QuantileRegressor",
    "forecast.backtests.backtesting": "backtest",
    "forecast.var.fit": "VarFit qvar",
    "forecast.var.forecast": "Forecast",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name in ("datasets", "estimators", "study"):
            return import_module(f"jqvp.{name}")
        for home, names in _HOMES.items():
            if name in names.split():
                return getattr(import_module(f"jqvp.{home}"), name)
        raise AttributeError(f"module 'jqvp' has no attribute {name!r}")


def __dir__() -> list[str]:
    # The estimator needs an extra, so it is not in __all__, where it would break `import *`.
    return [*__all__, *["QuantileRegressor"] * bool(find_spec("sklearn"))]
