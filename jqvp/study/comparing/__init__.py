"""Several fits side by side: their coefficients, and their scores on held-out rows."""

from jqvp.study.comparing.comparison import Comparison, compare
from jqvp.study.comparing.tables import table

__all__ = ["Comparison", "compare", "table"]
