"""The warnings and errors that a program may want to filter or catch."""

import sys
import warnings
from pathlib import Path
from types import FrameType

_PACKAGE = str(Path(__file__).with_name("_"))[:-1]


class ConvergenceWarning(UserWarning):
    """The chains stopped before they had converged.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(action="ignore", category=jqvp.ConvergenceWarning):
        ...     jqvp.sample("foodexp ~ income", engel, draws=20).converged
        False
    """


class DataWarning(UserWarning):
    """The data were changed to fit them, or they make a result doubtful.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=jqvp.DataWarning):
        ...     jqvp.sample("foodexp ~ income", engel.shift(), missing="drop")
        Traceback (most recent call last):
        jqvp.errors.DataWarning: Dropped 1 of 235 rows...
    """


class SamplingError(RuntimeError):
    """A chain reached a value that is not finite."""


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn at the line of the caller's code that entered the library."""
    frame: FrameType | None = sys._getframe(1)
    level = 2
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
