"""Evaluate compiled quantities by tunnel and time, for one draw, strategy and patient at a time.

Forty years of weekly cycles make four million points for each such cell. All cells use the same
arrays, which stay in the cache, where the whole grid would not.
"""

from contextlib import ExitStack

import numpy as np

from hesimstats.compiler.grid import Positions, Run


class Planes:
    """What `GridFormulas.mended` gives on a grid (tunnel, draw, strategy, patient, time).

    Parameters
    ----------
    quick, slower : Run
        The second gives the values at the points where any of the first's is NaN.
    widths : (time,)
        How many tunnels are wanted at each time.
    stack : ExitStack
        The planes serve until it closes.

    Attributes
    ----------
    cells : tuple
        The draws, strategies and patients that differ.
    values : list of (tunnel, 1, 1, 1, time)
        Those of the cell last asked for, as far as the `widths`. They may be NaN.
    """

    def __init__(self, quick: Run, slower: Run, widths: Positions, stack: ExitStack) -> None:
        outputs, order = quick.formulas.outputs, [1, 2, 3, 4, 0]
        tunnels, *cells, times = np.broadcast_shapes(quick.shape, slower.shape)
        self.cells, self._widths, self._first_row = tuple(cells), widths, -1
        planes = [np.empty((1, 1, 1, times, tunnels)) for _ in outputs]
        self.values = [np.moveaxis(plane, -1, 0) for plane in planes]
        shared = [np.broadcast_to(plane, (*cells, times, tunnels)) for plane in planes]
        stages = (
            quick.formulas.stage(outputs, quick.staged(outputs, quick.axes)),
            slower.formulas.stage(slower.formulas.outputs, []),
        )
        self._quick, self._slower = (
            stack.enter_context(run.set_up(stage, order, shared))[0]
            for run, stage in zip((quick, slower), stages, strict=True)
        )

    def fill(self, *cell: int) -> None:
        """Work out one cell's values, unless they are those of the last."""
        position = 0
        for index, count in zip(cell, self.cells, strict=True):
            position = position * count + index % count
        if (first_row := position * len(self._widths)) != self._first_row:
            self._first_row = first_row
            self._slower.run_at(first_row, self._quick.run(first_row, self._widths, True))
