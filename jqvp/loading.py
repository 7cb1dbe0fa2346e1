"""`jqvp.load`, for every kind of saved fit."""

from os import PathLike
from typing import Any

from jqvp.results.fit import result_of
from jqvp.storage import codec, estimates
from jqvp.storage.migrations import migrated


def load(path: str | PathLike[str]) -> Any:
    """Read what any result's `save` wrote. Nothing in the file is run as code.

    Raises:
        ValueError: If the file is cut off, damaged, not from jqvp, or from a newer version.

    Examples:
        >>> fit.save("engel.nc", include_data=False)
        >>> jqvp.load("engel.nc").predict({"income": [500]}).shape
        (1, 19)
    """
    tree = codec.read_tree(path)
    kind = str(tree.attrs.get("kind"))
    if kind not in ("fit", "qvar", "growth_at_risk"):
        raise ValueError(f"{path} holds a {kind!r}, which this version cannot read. Upgrade jqvp.")
    with codec.reporting_damage(path):
        tree = migrated(tree)
        if kind == "fit":
            return result_of(estimates.from_tree(tree))
        if kind == "growth_at_risk":
            from jqvp.forecast.growth.fit import GrowthAtRisk
            from jqvp.forecast.growth.storage import from_tree

            return GrowthAtRisk(*from_tree(tree))
        from jqvp.forecast.var.fit import VarFit
        from jqvp.forecast.var.storage import var_from_tree

        return VarFit(*var_from_tree(tree))
