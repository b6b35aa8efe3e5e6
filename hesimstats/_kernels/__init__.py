"""Compiled loops that take arrays and know nothing of pandas."""

from importlib.util import find_spec
from pathlib import Path

if find_spec(f"{__name__}.vector") is None:
    raise ImportError(
        f"Python found the source of hesimstats in {Path(__file__).parents[2]}, and it has not "
        "been compiled. If you installed a wheel, keep your script or notebook in another folder "
        "and start Python there. Otherwise, run `pip install -e .` in that folder."
    )
