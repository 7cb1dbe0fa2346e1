"""Pieces of error messages and warnings."""

from collections.abc import Iterable
from datetime import date
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd


def listed(items: Iterable[Any], most: int = 8) -> str:
    """Quote the first few items, and count the rest."""
    shown = [_quoted(item) for item in items]
    rest = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def _quoted(item: Any) -> str:
    if isinstance(item, date | pd.Period):
        return str(item).removesuffix(" 00:00:00")
    return repr(item.item() if isinstance(item, np.generic) else item)


def counted(number: int, noun: str) -> str:
    """Such as "1 chain" or "1,000 draws"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def rows(count: int | np.integer) -> str:
    """Say "1 row" or "2 rows"."""
    return counted(int(count), "row")


def choices(name: str, known: Iterable[str], what: str = "columns") -> str:
    """Suggest the known name nearest to a wrong one, or else list them."""
    by_plain = {option.strip().casefold(): option for option in known}
    near = get_close_matches(name.strip().casefold(), by_plain, n=1, cutoff=0.75)
    if near:
        return f"Did you mean {by_plain[near[0]]!r}?"
    return f"The {what} are {listed(by_plain.values(), 20)}." if by_plain else ""


def second_digit(size: float) -> int:
    """The decimal place of a positive number's second digit, such as 3 for 0.047."""
    return 1 - int(np.floor(np.log10(size)))
