"""The Python in which a page runs: a new Jupyter kernel, set up to give clean output."""

import io
import os
import runpy
import textwrap
import warnings
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from ipykernel.kernelapp import IPKernelApp
from matplotlib.artist import Artist

import hesimstats as hs

EXAMPLES = Path(__file__).parents[2] / "examples"
WIDTH = 100  # The characters that fit on a line of the page.


def serve(connection_file: str, folder: str) -> None:
    """Run a kernel in `folder`, until its page is done."""
    os.chdir(folder)
    os.environ["IPYTHONDIR"] = str(Path(folder, ".ipython"))  # Not the user's own settings.
    app = IPKernelApp.instance(connection_file=connection_file, log_level="ERROR")
    app.log_connection_info = lambda: None  # It would print how to connect to the kernel.
    app.initialize(["--HistoryManager.enabled=False", "--matplotlib=inline"])
    shell = app.shell
    shell.run_line_magic("config", "InlineBackend.figure_formats = ['retina']")
    shell.run_line_magic("config", "InlineBackend.print_figure_kwargs = {'dpi': 180}")
    # As text, a wide DataFrame goes on in a second block, and is not cut at the page's edge.
    pd.options.display.notebook_repr_html = False
    pd.options.display.max_columns = None
    pd.options.display.width = WIDTH

    def show_result(value: Any) -> None:
        if not _is_litter(value):
            shell.displayhook(value)

    shell.display_trap.hook = show_result
    shell.set_custom_exc((hs.InputError,), _show_refusal)
    warnings.formatwarning = _format_warning
    warnings.simplefilter("always", hs.HesimstatsWarning)
    app.start()


def run_example(name: str) -> None:
    """Run a script of examples/ as `python` would, and show its pictures ahead of its tables."""
    with redirect_stdout(io.StringIO()) as printed:
        runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
    plt.show()
    print(printed.getvalue(), end="")


def _is_litter(value: Any) -> bool:
    """Say whether a snippet's last value is only what a call that draws or saves hands back."""
    if isinstance(value, list | tuple | np.ndarray) and getattr(value, "ndim", 1):
        return len(value) > 0 and all(_is_litter(item) for item in value)
    return isinstance(value, Artist | Path)


def _format_warning(message: Any, category: type, *where: Any, **line: Any) -> str:
    return _wrap(f"{category.__name__}: {message}") + "\n"


def _show_refusal(shell: Any, kind: type, error: Exception, *trace: Any, **offset: Any) -> None:
    shell._showtraceback(kind, error, [_wrap(f"{kind.__name__}: {error}")])


def _wrap(text: str) -> str:
    return "\n".join(textwrap.fill(line, WIDTH) for line in text.splitlines())
