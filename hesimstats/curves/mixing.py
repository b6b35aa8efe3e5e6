"""The curve of a population made of groups."""

from collections.abc import Iterator, Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np

from hesimstats.curves.curve import Curve, Several, as_curve
from hesimstats.curves.hazard import Cumulative, checked, steady
from hesimstats.curves.instants import Instant
from hesimstats.errors import InputError, listing
from hesimstats.quantities.lookups import entries, where
from hesimstats.quantities.node import Node
from hesimstats.quantities.primitives import A_SHARE, Label, Range, times
from hesimstats.quantities.quantity import Quantity, Sum, as_quantity, fmin, maximum, minimum

# Weights such as 1 - a - b may miss their range by rounding.
_WEIGHT = Range(-1e-12, 1 + 1e-12, A_SHARE.wording)
_WHOLE = Range(1 - 1e-9, 1 + 1e-9, "1")


class Mixture(Several, Cumulative):
    """The weighted mean of some survival curves."""

    def __init__(
        self, options: Sequence[Curve], weights: Sequence[Any], labels: Sequence[Any]
    ) -> None:
        self.options, self.labels = tuple(options), tuple(map(str, labels))
        self.weights = tuple(
            as_quantity(weight, self._what(label))
            for label, weight in zip(self.labels, weights, strict=True)
        )
        self._shares  # noqa: B018 (plain numbers are refused at once)

    @staticmethod
    def _what(label: str) -> str:
        return f"The weight of part {label} of the mixture"

    def _places(self) -> Iterator[tuple[tuple[str, ...], Node]]:
        for label, option, weight in zip(self.labels, self.options, self.weights, strict=True):
            yield (label,), option
            yield ("weight", label), weight

    @cached_property
    def _shares(self) -> list[Quantity]:
        weights = [
            maximum(steady(weight, self._what(label), _WEIGHT), 0.0)
            for label, weight in zip(self.labels, self.weights, strict=True)
        ]
        total = checked(Sum(tuple(weights)), "The sum of a mixture's weights", _WHOLE)
        return [weight / total for weight in weights]

    def _relative(self, t: Instant) -> tuple[Quantity, list[Quantity]]:
        """Return the least H of any group, and each group's log survival relative to that."""
        origin = t.origin(self._is_forward)
        each: list[Any] = [
            Label(
                where(share > 0, group._cumhaz_between(origin, t), np.inf),
                f"cumulative hazard of the group {label}",
            )
            for label, group, share in zip(self.labels, self.options, self._shares, strict=True)
        ]
        least = reduce(np.minimum, each)
        return least, [fmin(least - cumhaz, 0.0) for cumhaz in each]

    def _cumhaz_to(self, t: Instant) -> Quantity:
        least, relative = self._relative(t)
        lost = [share * np.expm1(x) for share, x in zip(self._shares, relative, strict=True)]
        gap = Label(maximum(Sum(tuple(lost)), -1.0), "survival over that of the best group, less 1")
        return least - np.log1p(gap)

    def _jump_at(self, t: Instant) -> Quantity:
        size = super()._jump_at(t)
        if not self._has_jumps:
            return size
        # Asked of the groups, so that whether the event is certain needs no cumulative hazard.
        jumps = [group._jump_at(t) for group in self.options]
        over = [np.isinf(x) | (share == 0) for x, share in zip(jumps, self._shares, strict=True)]
        size = where(Sum(tuple(jumps)) > 0, minimum(size, 700.0), 0.0)
        return where(reduce(np.logical_and, over), np.inf, size)

    def _hazard_at(self, t: Instant) -> Quantity:
        pairs = zip(self._shares, self._relative(t)[1], strict=True)
        left = tuple(share * np.exp(relative) for share, relative in pairs)
        flows = [times(n, each._hazard_at(t)) for n, each in zip(left, self.options, strict=True)]
        return Sum(tuple(flows)) / Sum(left)

    def __repr__(self) -> str:
        return f"mixture({list(self.options)}, {list(self.weights)})"


def mixture(curves: Any, weights: Any) -> Curve:
    """Return the curve of a population made of groups, each with its own curve.

    Survival is the weighted mean of the groups' survival, so the hazard moves towards that of the
    group that lasts longest.

    Parameters
    ----------
    curves : list or dict of Curve
        One for each group.
    weights : list, dict or Dirichlet
        The groups' shares at time 0 on the curves' clock. They must sum to 1.

    Examples
    --------
    >>> groups = [hs.curve("exponential", rate=1), hs.curve("exponential", rate=0.1)]
    >>> hs.evaluate(hs.mixture(groups, [0.7, 0.3]).mean())["value"].round(4).tolist()
    [3.7]
    """
    parts, shares = _labelled(curves, "curves"), _labelled(weights, "weights")
    if not parts or len(parts) != len(shares):
        raise InputError(
            f"hs.mixture has {len(parts)} curves and {len(shares)} weights; give at least one "
            "curve, and a weight for each."
        )
    if hasattr(curves, "keys") and hasattr(weights, "keys"):
        if set(parts) != set(shares):
            raise InputError(
                f"hs.mixture has curves for {listing(parts)} but weights for {listing(shares)}; "
                "the names must match."
            )
        shares = {label: shares[label] for label in parts}
    options = [as_curve(part, f"Part {label} of the mixture") for label, part in parts.items()]
    return Mixture(options, list(shares.values()), list(parts))


def _labelled(values: Any, what: str) -> dict[Any, Any]:
    if hasattr(values, "keys"):
        return entries(values, f"The {what} of hs.mixture")
    if isinstance(values, str) or not np.iterable(values):
        raise InputError(f"The {what} of hs.mixture must be a list or a dict, not {values!r}.")
    return dict(enumerate(values, start=1))
