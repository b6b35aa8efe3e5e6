"""What a family of time-to-event distributions supplies, and fallbacks for what it leaves out."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from hesimstats.compiler.grid import on_arrays
from hesimstats.errors import InputError
from hesimstats.quantities.functions import Applied
from hesimstats.quantities.quantity import Quantity, traced
from hesimstats.quantities.roots import first_time_at

# A number or an array of them. Any, because NumPy's stubs cannot follow broadcasting.
Values = Any


class Link(NamedTuple):
    """The map from a parameter to its estimation scale, and back."""

    link: np.ufunc
    inverse: np.ufunc


LINKS = {
    "log": Link(np.log, np.exp),
    "identity": Link(np.positive, np.positive),
    "logit": Link(special.logit, special.expit),
}


class Family:
    """A family of time-to-event distributions. Subclass it to add your own.

    A subclass lists its ``parameters`` and gives ``cumhaz``, on arrays that broadcast. The other
    methods have numerical fallbacks; give them for speed.

    Attributes
    ----------
    name : str
        The name shown in tables. The class name by default.
    parameters : dict
        Each parameter's link: ``"log"`` (positive), ``"identity"`` or ``"logit"`` (0 to 1).
    location : str
        The parameter that covariates act on in a fit. The first by default.

    Examples
    --------
    >>> class Lomax(hs.Family):
    ...     parameters = {"shape": "log", "scale": "log"}
    ...     location = "scale"
    ...
    ...     def cumhaz(self, t, shape, scale):
    ...         return shape * np.log1p(t / scale)
    >>> print(Lomax().inverse_cumhaz(np.log(4), shape=2, scale=3).round(6))
    3.0
    """

    name: str = ""
    parameters: dict[str, str] = {}
    location: str = ""

    # Parameters with a log link for which 0 is meaningful too.
    _may_be_zero: tuple[str, ...] = ("rate",)
    # Parameters that are 0 on the estimation scale unless given, and have no intercept in a fit.
    _no_intercept: tuple[str, ...] = ()
    # The times at which the hazard jumps or bends.
    _breaks: tuple[float, ...] = ()

    def __init_subclass__(cls) -> None:
        if "name" not in vars(cls):
            cls.name = cls.__name__
        if isinstance(cls.parameters, dict) and cls.parameters and not cls.location:
            cls.location = next(iter(cls.parameters))

    def __repr__(self) -> str:
        return self.name

    # Declared as attributes for type checkers, since each family names its own parameters.
    cumhaz: Callable[..., Values]
    log_hazard: Callable[..., Values]
    inverse_cumhaz: Callable[..., Values]

    def cumhaz(self, t: Values, **parameters: Values) -> Values:  # type: ignore[no-redef]
        """Return the cumulative hazard at ``t``, which is minus the log of survival.

        Parameters
        ----------
        t : float or array
            Times, at least 0, in the unit of the parameters.
        **parameters : float or array
            Each of the family's ``parameters``, on its natural scale. All arguments broadcast.
        """
        raise NotImplementedError

    @np.errstate(all="ignore")  # type: ignore[no-redef]
    def log_hazard(self, t: Values, **parameters: Values) -> Values:
        """Return the log of the hazard at ``t``.

        Parameters
        ----------
        t : float or array
            Times, at least 0, in the unit of the parameters.
        **parameters : float or array
            Each of the family's ``parameters``, on its natural scale. All arguments broadcast.
        """
        # Five points and a wide step keep rounding small enough for a fitter to difference again.
        t = np.maximum(t, 1e-10)
        step = 1e-3 * t
        near, far = (
            self.cumhaz(t + k * step, **parameters) - self.cumhaz(t - k * step, **parameters)
            for k in (1, 2)
        )
        return np.log(np.maximum(8 * near - far, 0.0) / (12 * step))

    def inverse_cumhaz(self, cumhaz: Values, **parameters: Values) -> Values:  # type: ignore[no-redef]
        """Return the first time at which the cumulative hazard is ``cumhaz``; infinity if never.

        Parameters
        ----------
        cumhaz : float or array
            Values of the cumulative hazard, at least 0.
        **parameters : float or array
            Each of the family's ``parameters``, on its natural scale. All arguments broadcast.
        """

        def forwards(t: Any, *values: Any) -> Values:
            return self.cumhaz(t, **dict(zip(parameters, values, strict=True)))

        def backwards(target: Quantity, *values: Quantity) -> Quantity:
            def formula(t: Quantity) -> Quantity:
                found = traced(forwards, t, *values)
                return Applied(forwards, (t, *values)) if found is None else found

            return first_time_at(formula, target)

        return on_arrays(backwards, 1 + len(parameters))(cumhaz, *parameters.values())

    @np.errstate(all="ignore")
    def start(self, t: np.ndarray, event: np.ndarray) -> dict[str, float]:
        """Return a starting value of each parameter for a fit, on its natural scale.

        Parameters
        ----------
        t : array
            Each patient's time of the event or of censoring.
        event : array of bool
            True where that time is an event.
        """
        from scipy import optimize

        event = np.asarray(event, dtype=bool)

        def natural(theta: np.ndarray) -> dict[str, float]:
            links = self.parameters.items()
            return {
                name: float(LINKS[link].inverse(value))
                for (name, link), value in zip(links, theta, strict=True)
            }

        def loss(theta: np.ndarray) -> float:
            values = natural(theta)
            total = np.sum(self.cumhaz(t, **values)) - np.sum(self.log_hazard(t[event], **values))
            return float(total) if np.isfinite(total) else 1e300

        # Not 0, where many formulas divide by a parameter.
        centre = np.full(len(self.parameters), 0.1)
        typical = np.log(typical_time(t, event))
        moves = [size * row for row in np.eye(centre.size) for size in (typical, -typical, -0.2, 1)]
        first = min([centre, centre / np.exp(typical), *(centre + m for m in moves)], key=loss)
        simplex = np.vstack([first, first + 0.5 * np.eye(centre.size)])
        options = {"initial_simplex": simplex, "xatol": 1e-2, "fatol": 1e-2}
        return natural(optimize.minimize(loss, first, method="Nelder-Mead", options=options).x)

    def _inverse_formula(self, cumhaz: Quantity, **parameters: Quantity) -> Quantity | None:
        """Return `inverse_cumhaz` as a quantity, if the family gives one that can be traced."""
        is_given = type(self).inverse_cumhaz is not Family.inverse_cumhaz
        return traced(self.inverse_cumhaz, cumhaz, **parameters) if is_given else None

    def _inner_hazard(self, t: Quantity, **parameters: Quantity) -> Quantity | None:
        """Return the hazard at a positive, finite time, if that is quicker than by its log."""
        return None

    def _log_hazard_and_cumhaz(self, t: Values, **parameters: Values) -> tuple[Values, Values]:
        """Return both, which for some families costs no more than either."""
        return self.log_hazard(t, **parameters), self.cumhaz(t, **parameters)

    def _for_data(self, t: np.ndarray, event: np.ndarray) -> "Family":
        """Return the family with anything that depends on the data, such as knots, settled."""
        return self

    def _named(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Return a user's arguments under the names in ``parameters``."""
        return dict(given)

    def _restriction(self, **parameters: Values) -> tuple[str, Values, str] | None:
        """Return a limit that the links do not imply: parameter, where it holds, its wording."""
        return None

    def _rises(self, **parameters: Values) -> Values:
        """Return where the parameters make survival rise at some time."""
        return False

    def _levelled(self, peaks: Any = None) -> "Family":
        """Return the family in which survival stays level wherever it would rise."""
        return self


def typical_time(t: np.ndarray, event: np.ndarray) -> float:
    """Return the time at risk per event, which is the mean of an exponential fit."""
    return float(np.sum(t) / max(np.count_nonzero(event), 0.5))


def spread_list(
    given: Mapping[str, Any], aliases: tuple[str, ...], names: list[str], family: Family
) -> dict[str, Any]:
    """Return the arguments with a list such as ``gamma=[...]`` spread over its numbered names."""
    named = dict(given)
    for alias in aliases:
        if alias not in named:
            continue
        listed = named.pop(alias)
        if hasattr(listed, "keys"):  # Such as a joint parameter: by name if it can be, or in order.
            members = dict(listed)
            listed = [members[key] for key in (names if set(members) == set(names) else members)]
        is_list = hasattr(listed, "__len__") and getattr(listed, "ndim", 1) > 0
        values = list(listed) if is_list else [listed]
        if len(values) != len(names):
            raise InputError(
                f"{family!r} needs {len(names)} values of {alias}, but {len(values)} were given."
            )
        if any(name in named for name in names):
            raise InputError(f"Give {alias}=[...] or {names[0]}=... and so on, not both.")
        named.update(zip(names, values, strict=True))
    return named
