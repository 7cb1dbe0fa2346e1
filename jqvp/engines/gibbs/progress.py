"""The progress bar."""

import warnings
from typing import Any

# A notebook without ipywidgets has no bar unless one is asked for, and needs no warning of that.
with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "IProgress not found")
    from tqdm.auto import tqdm


def progress_bar(wanted: bool | None, unit: str, total: int | None = None) -> Any:
    """A tqdm bar. Left to itself, it shows in a terminal or a notebook and not in a log."""
    disable = None if wanted is None else not wanted
    return tqdm(total=total, unit=f" {unit}", desc="jqvp", disable=disable, leave=False)
