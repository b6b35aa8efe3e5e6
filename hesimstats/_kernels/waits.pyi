from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from hesimstats._kernels.batch import Field, Shaped

_Shape = tuple[int, int, int]

class Wait(Shaped): ...
class Baseline(Shaped): ...

class Fixed(Wait):
    def __init__(self, time: Field, forward: bool) -> None: ...

class Switch(Wait):
    def __init__(self, shape: _Shape, options: Sequence[Wait], choice: np.ndarray) -> None: ...

class Scaled(Wait):
    def __init__(
        self, baseline: Baseline, log_ratio: Field | None, log_scale: Field | None, forward: bool
    ) -> None: ...

class Gompertz(Baseline):
    def __init__(self, shape: _Shape, growth: ArrayLike) -> None: ...

class LogGamma(Baseline):
    def __init__(self, shape: _Shape, sigma: ArrayLike, q: ArrayLike) -> None: ...

class Line(Baseline):
    def __init__(
        self, shape: _Shape, link: str, slope: ArrayLike, shift: Field | None = None
    ) -> None: ...

class Cubics(Line):
    def __init__(
        self,
        shape: _Shape,
        link: str,
        knots: Sequence[float],
        cubics: np.ndarray,
        shift: Field | None = None,
    ) -> None: ...

class Piecewise(Wait):
    def __init__(
        self,
        shape: _Shape,
        starts: np.ndarray,
        rates: np.ndarray,
        forward: bool,
        log_ratio: Field | None,
        offset: Field | None = None,
        table: Field | None = None,
    ) -> None: ...
