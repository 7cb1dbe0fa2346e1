"""The progress bar."""

import sys
from typing import Any


def progress_bar(wanted: bool | None, unit: str, total: int | None = None) -> Any:
    """A tqdm bar. Left to itself, it shows in a terminal or a notebook and not in a log."""
    if wanted is None:
        wanted = _in_notebook() or (sys.stderr is not None and sys.stderr.isatty())
    # tqdm.auto warns in a notebook that lacks ipywidgets, where the text bar does as well.
    if wanted and _has_widgets():
        from tqdm.auto import tqdm
    else:
        from tqdm import tqdm  # type: ignore[assignment]
    return tqdm(total=total, unit=f" {unit}", desc="jqvp", disable=not wanted, leave=False)


def _in_notebook() -> bool:
    """A script may have imported Jupyter's packages too, so look for a running kernel."""
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def _has_widgets() -> bool:
    from importlib.util import find_spec

    return find_spec("ipywidgets") is not None
