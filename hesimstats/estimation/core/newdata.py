"""The warning that a prediction is for covariates far outside those of the fit."""

from collections.abc import Callable
from functools import wraps
from os import PathLike
from typing import Any, TypeVar, cast

from hesimstats.data.frames import as_frame
from hesimstats.errors import (
    InputError,
    meant,
)
from hesimstats.quantities.evaluation import far_rows
from hesimstats.quantities.regression import (
    warn_of_far_covariates,
)

Method = TypeVar("Method", bound=Callable[..., Any])


def checks_newdata(method: Method) -> Method:
    """Make a method of results warn of `newdata` far outside the fit's, once for all its parts."""

    @wraps(method)
    def checked(self: Any, newdata: Any = None, *args: Any, **kwargs: Any) -> Any:
        if isinstance(newdata, str | PathLike):
            newdata = as_frame(newdata, "newdata")
        far = [] if newdata is None else far_rows(self._with_given(self._matrices()), newdata)
        try:
            with meant("far_covariates"):
                result = method(self, newdata, *args, **kwargs)
        except InputError as refusal:
            if far:  # It may be the cause, as when a parameter overflows.
                refusal.add_note(far[0].message)
            raise
        warn_of_far_covariates(far)
        return result

    return cast(Method, checked)
