"""The progress bar."""

import warnings
from time import monotonic
from typing import Any

from jqvp.errors import warn

# A notebook without ipywidgets has no bar unless one is asked for, and needs no warning of that.
with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "IProgress not found")
    from tqdm.auto import tqdm

_WATCHED, _LONG = 3, 100  # seconds: from which a run's pace is known, and that make it a long one


def progress_bar(wanted: bool | None, unit: str, total: int | None = None) -> Any:
    """A tqdm bar. Left to itself, it shows in a terminal or a notebook and not in a log."""
    disable = None if wanted is None else not wanted
    return tqdm(total=total, unit=f" {unit}", desc="jqvp", disable=disable, leave=False)


class Foresight:
    """A bar for one fit's iterations. It says, once and early, if the chains will take minutes.

    Args:
        bar: The bar itself.
        iterations: How many the chains are likely to need, if they run until they converge.
    """

    def __init__(self, bar: Any, iterations: int) -> None:
        self._bar, self._likely = bar, iterations
        self._first: tuple[float, int] | None = None  # after the first chunk, which compiles
        self._done, self._total, self._said = 0, 0, False

    def expect(self, iterations: int) -> None:
        self._total = self._bar.total = iterations

    def report(self, text: str) -> None:
        self._bar.set_postfix_str(text)

    def update(self, iterations: int) -> None:
        self._bar.update(iterations)
        self._done += iterations
        start, before = self._first = self._first or (monotonic(), self._done)
        if self._said or (elapsed := monotonic() - start) < _WATCHED:
            return
        left = max(self._total, self._likely) - self._done
        if (seconds := left * elapsed / (self._done - before)) > _LONG:
            self._said = True
            warn(
                f"Sampling will take about {seconds / 60:.0f} more minutes, or longer if the "
                "chains mix slowly. jqvp.approximate takes the same data, and answers in seconds. "
                "Ctrl-C keeps the draws so far.",
                UserWarning,
            )
