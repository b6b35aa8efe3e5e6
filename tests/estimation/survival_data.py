"""A small simulated trial for the tests of survival fits."""

import numpy as np
import pandas as pd

FOUR = {"time": [1.0, 2, 3, 4], "status": [1, 1, 1, 0]}
ARMS = "Surv(time, status) ~ arm + age"
TRUTH = {
    "shape:Intercept": np.log(1.4),
    "scale:Intercept": 2.0,
    "scale:arm[T.b]": 0.4,
    "scale:arm[T.c]": -0.3,
    "scale:age": -0.02,
}


def trial(n=300, seed=1):
    rng = np.random.default_rng(seed)
    arm, age = np.arange(n) % 3, rng.normal(55, 8, n)
    event = np.exp(2 + np.array([0, 0.4, -0.3])[arm] - 0.02 * age) * rng.weibull(1.4, n)
    censor = rng.uniform(1, 8, n)
    return pd.DataFrame(
        {
            "time": np.minimum(event, censor),
            "status": (event <= censor).astype(int),
            "arm": np.array(["a", "b", "c"])[arm],
            "age": age,
        }
    )
