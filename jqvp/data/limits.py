"""Limits on size and nesting. They lie far above real use, and are checked before any work."""

# What is counted, in the words of the error, and the most that is allowed.
_MOST = {
    "levels": 10_000,
    "steps ahead": 10_000,
    "characters": 100_000,
    "terms": 2_000,
    "products of terms": 10_000,
    "categorical factors": 8,
    "columns": 10_000,
    "levels of nesting": 200,
    "degrees": 50,
    "degrees of freedom": 1_000,
    "items": 100_000,
}


class TooLarge(ValueError, MemoryError):
    """A request beyond a limit, or beyond the free memory."""


def require_within(count: float, what: str, subject: str, remedy: str = "") -> None:
    """Refuse a count that passes its limit, in a sentence that begins with `subject`."""
    if count > _MOST[what]:
        shown = f"{count:,.0f}" if count < 1e15 else "over 10¹⁵"
        raise TooLarge(
            f"{subject} {shown} {what}, and the limit is {_MOST[what]:,}. {remedy}".strip()
        )
