import numpy as np
import pytest

from jqvp.data.levels import quantile_levels


@pytest.mark.parametrize(
    ("given", "levels"),
    [
        (3, [0.25, 0.5, 0.75]),
        (np.int64(1), [0.5]),
        (0.9, [0.9]),
        ([0.9, 0.1, 0.5], [0.1, 0.5, 0.9]),
        ({0.9, 0.1}, [0.1, 0.9]),
        (np.float32([0.1, 0.7]), [0.1, 0.7]),
        (np.arange(0.05, 0.2, 0.05)[:3], [0.05, 0.1, 0.15]),
    ],
)
def test_levels_are_sorted_and_exact(given, levels):
    assert quantile_levels(given).tolist() == levels


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([0, 0.5], "strictly between.*0.01"),
        ([0.5, 1], "strictly between.*0.99"),
        ([0.5, np.nan], "strictly between"),
        ([5, 50, 95], r"percentages.*\[0.05, 0.5, 0.95\]"),
        ([0.5, 0.1, 0.5], "0.5 is repeated"),
        ([0.3, 0.1 + 0.2], "0.3 is repeated"),
        *[(bad, "a count") for bad in (0, -1, 19.0, True, "19", None, [], [[0.1], [0.2, 0.3]])],
    ],
)
def test_bad_levels_are_refused_with_the_remedy(given, message):
    with pytest.raises((ValueError, TypeError), match=message):
        quantile_levels(given)
