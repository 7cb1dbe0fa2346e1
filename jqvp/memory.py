"""Refuse a request that cannot fit in memory, before any work is done."""

from collections.abc import Iterable

from jqvp.machine import available_memory

_ALWAYS_FITS = 2**26


def require_memory(n_bytes: float, what: str, remedies: str | Iterable[str]) -> None:
    """Raise a MemoryError that gives the estimate, and what would shrink it."""
    if n_bytes > _ALWAYS_FITS and n_bytes > (free := available_memory()):
        advice = remedies if isinstance(remedies, str) else "; ".join(remedies)
        raise MemoryError(
            f"{what[:1].upper()}{what[1:]} would take about {n_bytes / 1e9:,.1f} GB, and "
            f"{free / 1e9:,.1f} GB is free. To shrink it: {advice.rstrip('.')}."
        )
