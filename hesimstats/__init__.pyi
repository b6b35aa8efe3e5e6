from .errors import ConvergenceError as ConvergenceError
from .errors import ConvergenceWarning as ConvergenceWarning
from .errors import DataWarning as DataWarning
from .errors import HesimstatsWarning as HesimstatsWarning
from .errors import InputError as InputError
from .errors import ModelWarning as ModelWarning

__version__: str
