import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def table():
    """A small table with a column of each common kind, and row labels of its own."""
    random, n = np.random.default_rng(0), 120
    frame = pd.DataFrame(
        {
            "x": random.normal(size=n),
            "z": 1 + random.random(n),
            "region": np.resize(["north", "south", "east"], n),
            "code": np.resize([1, 2, 3, 4], n),
            "flag": random.random(n) < 0.5,
        },
        index=pd.Index([f"r{at}" for at in range(n)], name="row"),
    )
    return frame.assign(y=1 + frame["x"] - 2 * frame["z"] + random.normal(size=n))


@pytest.fixture
def arrays():
    """y and X with slopes 1, 2 and 3, and standard normal errors."""
    random = np.random.default_rng(1)
    X = random.normal(size=(300, 3))
    return X @ [1.0, 2.0, 3.0] + random.normal(size=300), X
