"""Import the libraries that come with the package's extras."""

import importlib
from types import ModuleType


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Return an optional library, or say how to install the extra that brings it.

    ``purpose`` opens the message, as in "Writing a workbook".
    """
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module}, which comes with hesimstats[{extra}]. If you installed a "
            f'wheel, run: pip install "THAT_FILE.whl[{extra}]". In a clone of hesimstats, run: '
            f'pip install -e ".[{extra}]"',
            name=module,
        ) from error
