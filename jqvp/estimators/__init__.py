"""Point estimates of many quantile lines at once, which predict and score like a fit."""

from jqvp.estimators.fused import fused_lasso, fused_lasso_lines
from jqvp.estimators.noncrossing import brw
from jqvp.results.result import PointEstimate

__all__ = ["PointEstimate", "brw", "fused_lasso", "fused_lasso_lines"]
