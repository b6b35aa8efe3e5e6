from collections.abc import Callable, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

class Machine:
    failed: int
    def __init__(
        self,
        registers: int,
        sources: int,
        constants: Mapping[int, float],
        strict: bool = False,
        poll: Callable[[], None] | None = None,
    ) -> None: ...
    @property
    def values(self) -> list[float]: ...

class Step:
    # What follows the operands depends on the kind of step.
    def __init__(self, machine: Machine, out: int, operands: list[int], *more: object) -> None: ...

class Routine:
    def __init__(
        self,
        machine: Machine,
        steps: Sequence[Step],
        captures: Sequence[tuple[int, int]],
        variables: Sequence[int],
        results: Sequence[int],
    ) -> None: ...

class Load(Step): ...
class Store(Step): ...
class Elementwise(Step): ...
class Accumulate(Step): ...
class Audit(Step): ...
class Branch(Step): ...
class Repeat(Step): ...
class Call(Step): ...

def run_on_grid(
    routine: Routine,
    arrays: list[NDArray[np.float64]],
    widths: NDArray[np.intp] | None = None,
    watched: int = 0,
) -> NDArray[np.intp]: ...
