import numpy as np
import pandas as pd
import pytest


def _totals(**strategies):
    """Return a totals frame from strategy=(cost, qalys), each a number or a value per draw."""
    size = max(np.size(values) for pair in strategies.values() for values in pair)
    parts = [
        pd.DataFrame({"draw": range(size), "strategy": name, "cost": cost, "qalys": qalys})
        for name, (cost, qalys) in strategies.items()
    ]
    return pd.concat(parts, ignore_index=True)


@pytest.fixture(scope="session")
def totals():
    return _totals


@pytest.fixture
def psa():
    rng = np.random.default_rng(3)
    return _totals(
        **{
            name: (rng.normal(2e4 * i, 5e3, 200), rng.normal(5 + i / 2, 0.3, 200))
            for i, name in enumerate(["Old", "New", "Newer"])
        }
    )
