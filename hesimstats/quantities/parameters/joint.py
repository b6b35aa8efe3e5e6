"""Parameters that are drawn jointly."""

import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from hesimstats._memory import require_memory
from hesimstats.data.frames import as_frame, square_if_path
from hesimstats.errors import InputError, listing, quoted, suggest
from hesimstats.quantities.about import about
from hesimstats.quantities.findings import Finding
from hesimstats.quantities.lookups import entries
from hesimstats.quantities.node import Node
from hesimstats.quantities.parameters.distributions import (
    Z95,
    Pair,
    Uncertain,
    checked_name,
    shares_for_counts,
)
from hesimstats.quantities.parameters.streams import as_count, resolve_seed, uniforms
from hesimstats.quantities.quantity import as_number
from hesimstats.quantities.usage import Usage

_CENTRAL = np.array([0.025, 0.975])


class JointParameter(Node):
    """Named parameters with a joint distribution; ``block["name"]`` is one of them."""

    def __init__(
        self, members: Sequence[Any], centre: np.ndarray, name: str | None, base: Any
    ) -> None:
        self._key = uuid.uuid4().hex
        self.name = checked_name(name)
        self._members = pd.Index(list(members), dtype=object, tupleize_cols=False)
        if len(members) == 0 or self._members.astype(str).has_duplicates:
            raise InputError(
                f"A {type(self).__name__} needs members with distinct names, "
                f"not [{listing(members)}]."
            )
        self._base = np.array(centre, dtype=float)
        if base is not None and not isinstance(base, Mapping | pd.Series):
            if np.shape(base) != (len(members),):
                raise InputError(f"base must give a value for each of {listing(members)}.")
            base = dict(zip(members, base, strict=True))
        for member, value in entries({} if base is None else base, "base").items():
            self._base[self._position(member)] = as_number(value, f"The base of {quoted(member)}")

    @property
    def _kind(self) -> str:
        """The distribution's name in tables."""
        return type(self).__name__

    def _member_name(self, name: str, member: Any) -> str:
        """Return a member's name in results, given the block's."""
        return f"{name}[{member}]"

    @cached_property
    def _positions(self) -> dict[Any, int]:
        return {member: k for k, member in enumerate(self._members)}

    def _position(self, member: Any) -> int:
        if member not in self._positions:
            raise InputError(
                f"This {type(self).__name__} has no member {quoted(member)}. "
                f"{suggest(member, self._members)}"
            )
        return self._positions[member]

    @property
    def base(self) -> pd.Series:
        """The members' values in the base case."""
        return pd.Series(self._base, index=list(self._members), copy=True)

    def __getitem__(self, member: Any) -> "Member":
        return Member(self, self._position(member))

    def __iter__(self) -> Iterator[Any]:
        return iter(self._members)

    def keys(self) -> list[Any]:
        """Return the members' names, so that ``dict(block)`` holds the members."""
        return list(self._members)

    def _sample(self, n: int, seed: int | None = None) -> pd.DataFrame:
        """Return n draws, a column for each member."""
        n = as_count(n, "The number of draws")
        require_memory(32 * n * len(self._members), f"{n:,} draws", "Use fewer draws.")
        values = self._draw(n, resolve_seed(seed), self.name or "")
        return pd.DataFrame(values.T, columns=list(self._members)).rename_axis("draw")

    def _before_drawing(self, members: Iterable[Any]) -> None:
        """Warn, in the user's own thread, if draws of these members are not to be relied on."""

    def _before_ranging(self) -> str:
        """Warn if the members' own limits are not to be relied on, and return the warning."""
        return ""

    def _among(self, blocks: Iterable["JointParameter"]) -> "JointParameter":
        """Return the block to draw from in a model that holds these, itself included."""
        return self

    def _uniforms(self, n: int, seed: int, name: str) -> np.ndarray:
        return np.array([uniforms(seed, f"{name}[{member}]", n) for member in self._members])

    def _draw(self, n: int, seed: int, name: str) -> np.ndarray:
        """Return draws as (member, draw)."""
        raise NotImplementedError

    def _limits(self, k: int) -> Pair:
        raise NotImplementedError

    def _covariance(self) -> np.ndarray:
        raise NotImplementedError

    def _moved(self, k: int, value: float) -> np.ndarray:
        """Return every member's value when the k-th moves and takes the rest along."""
        column = self._covariance()[:, k]
        slope = column / column[k] if column[k] > 0 else np.zeros_like(column)
        moved = self._base + slope * (value - self._base[k])
        moved[k] = value
        return moved

    def __repr__(self) -> str:
        return self.name or f"{type(self).__name__}({listing(self._members, most=4)})"


class Member(Uncertain):
    """One parameter of a block."""

    def __init__(self, block: JointParameter, position: int) -> None:
        self.block, self.position = block, position
        self._key = f"{block._key}:{position}"
        self.base = float(block._base[position])
        self._about = block._about

    @property
    def label(self) -> Any:
        """The member's name within its block."""
        return self.block._members[self.position]

    def _limits(self) -> Pair:
        return self.block._limits(self.position)

    def _distribution(self) -> str:
        return self.block._kind

    def __repr__(self) -> str:
        return f"{self.block.name or self.block._kind}[{self.label}]"


class Dirichlet(JointParameter):
    """Probabilities that sum to 1, from counts.

    Parameters
    ----------
    counts : dict
        ``{name: count}``. No prior is added, and a count of 0 stays exactly 0.
    name : str, optional
        Its name in results, where a member is ``name[member]``.
    base : dict, optional
        The shares in the base case; by default, the counts over their sum.
    description, unit, source, confidential : optional
        As for `Beta`. They apply to every member.

    Examples
    --------
    >>> hs.Dirichlet({"Well": 90, "Sick": 10})["Sick"].base
    0.1
    """

    _found: Sequence[Finding] = ()

    def __init__(
        self,
        counts: Any,
        *,
        name: str | None = None,
        base: Any = None,
        description: str | None = None,
        unit: str | None = None,
        source: str | None = None,
        confidential: bool = False,
    ) -> None:
        self._about = about(description, unit, source, confidential)
        given = entries(counts, "The counts of a Dirichlet")
        self._counts = np.array(
            [as_number(count, f"The count of {quoted(key)}") for key, count in given.items()]
        )
        if (self._counts < 0).any() or not self._counts.sum() > 0:
            raise InputError(
                f"The counts of a Dirichlet are {given}; none may be negative, and at least one "
                "must be above 0. A state with no way out needs no row."
            )
        super().__init__(list(given), self._counts / self._counts.sum(), name, base)
        if (self._base < 0).any() or abs(self._base.sum() - 1) > 1e-9:
            raise InputError(
                f"The base of a Dirichlet sums to {self._base.sum():.10g}; its shares must be at "
                "least 0 and sum to 1."
            )
        remedy = "Multiply each by the number of patients that it was observed in."
        self._found = shares_for_counts("A Dirichlet's", self._counts.tolist(), remedy)

    def _findings(self, usage: Usage) -> Iterator[Finding]:
        return iter(self._found)

    def _draw(self, n: int, seed: int, name: str) -> np.ndarray:
        seen = self._counts > 0
        p, counts = self._uniforms(n, seed, name)[seen], self._counts[seen, None]
        gammas = special.gammaincinv(counts, p)
        # In logs, because with tiny counts every gamma in a draw can underflow to 0.
        tail = (np.log(p) + special.gammaln(counts + 1)) / counts
        logs = np.where(gammas > 1e-200, np.log(np.maximum(gammas, 1e-200)), tail)
        shares = np.zeros((len(seen), n))
        shares[seen] = np.exp(logs - logs.max(axis=0))
        return shares / sum(shares)

    def _limits(self, k: int) -> Pair:
        count, rest = self._counts[k], self._counts.sum() - self._counts[k]
        if count == 0 or rest <= 0:
            return float(self._base[k]), float(self._base[k])
        low, high = special.betaincinv(count, rest, _CENTRAL)
        return float(low), float(high)

    def _moved(self, k: int, value: float) -> np.ndarray:
        rest = 1 - self._base[k]
        moved = self._base * ((1 - value) / rest if rest > 0 else 1.0)
        moved[k] = value
        return moved


class MultiNormal(JointParameter):
    """Jointly normal parameters, such as published regression coefficients.

    Parameters
    ----------
    mean : dict or Series
        ``{name: estimate}``.
    cov : DataFrame or array_like
        The covariance, matched by name if it has labels. It may be singular.
    name : str, optional
        Its name in results, where a member is ``name[member]``.
    base : dict, optional
        Values for the base case; by default, the mean.
    description, unit, source, confidential : optional
        As for `Beta`. They apply to every member.

    Examples
    --------
    >>> beta = hs.MultiNormal({"intercept": -2.0, "age": 0.03}, [[0.04, 0], [0, 1e-4]])
    >>> rate = np.exp(beta["intercept"] + beta["age"] * hs.column("age"))
    >>> hs.evaluate(rate, data={"age": [50]})["value"].round(3).tolist()
    [0.607]
    """

    def __init__(
        self,
        mean: Any,
        cov: Any,
        *,
        name: str | None = None,
        base: Any = None,
        description: str | None = None,
        unit: str | None = None,
        source: str | None = None,
        confidential: bool = False,
    ) -> None:
        self._about = about(description, unit, source, confidential)
        cov = square_if_path(cov, "The covariance")
        if isinstance(mean, list | tuple | np.ndarray):
            labelled = isinstance(cov, pd.DataFrame) and len(cov.columns) == len(mean)
            mean = dict(zip(cov.columns if labelled else range(len(mean)), mean, strict=True))
        given = entries(mean, "The mean of a MultiNormal")
        self._mean = np.array(
            [as_number(value, f"The mean of {quoted(key)}") for key, value in given.items()]
        )
        super().__init__(list(given), self._mean, name, base)
        self._cov = _checked_covariance(cov, list(given))

    @cached_property
    def _root(self) -> np.ndarray:
        """The symmetric root of the correlation, scaled: it exists when that is singular too."""
        se, correlation = _correlation(self._cov)
        values, vectors = np.linalg.eigh(correlation)
        values[values < 1e-14 * len(values)] = 0.0
        return se[:, None] * ((vectors * np.sqrt(values)) @ vectors.T)

    def _draw(self, n: int, seed: int, name: str) -> np.ndarray:
        draws = np.repeat(self._mean[:, None], n, axis=1)
        # Not a matrix product, whose rounding would depend on the number of draws.
        for column, normals in zip(
            self._root.T, special.ndtri(self._uniforms(n, seed, name)), strict=True
        ):
            # Parts of a joint fit are often independent, so most of a column is 0.
            if len(used := np.flatnonzero(column)):
                rows = slice(used[0], used[-1] + 1)
                draws[rows] += column[rows, None] * normals
        return draws

    def _limits(self, k: int) -> Pair:
        reach = Z95 * np.sqrt(self._cov[k, k])
        return float(self._mean[k] - reach), float(self._mean[k] + reach)

    def _covariance(self) -> np.ndarray:
        return self._cov


def _correlation(cov: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    se = np.sqrt(np.diag(cov))
    scale = np.where(se > 0, se, 1.0)
    return se, cov / np.outer(scale, scale)


def _checked_covariance(cov: Any, members: list[Any]) -> np.ndarray:
    if isinstance(cov, Mapping):
        cov = pd.DataFrame(cov)
    if isinstance(cov, pd.DataFrame) and not isinstance(cov.columns, pd.RangeIndex):
        rows = cov.columns if isinstance(cov.index, pd.RangeIndex) else cov.index
        if len(rows) != len(cov) or not set(rows) == set(cov.columns) == set(members):
            raise InputError(
                f"The covariance has the rows {listing(cov.index)} and the columns "
                f"{listing(cov.columns)}; both must be the mean's names, {listing(members)}."
            )
        cov = cov.set_axis(rows).loc[members, members]
    try:
        matrix = np.array(cov, dtype=float, ndmin=2)
    except (TypeError, ValueError) as error:
        raise InputError(f"The covariance must be a square table of numbers: {error}") from error
    if matrix.shape != (len(members),) * 2:
        raise InputError(
            f"The covariance has shape {matrix.shape}; it needs {len(members)} rows and columns."
        )
    bad = ~np.isfinite(matrix).all(axis=0) | (np.diag(matrix) < 0)
    if bad.any():
        raise InputError(
            f"The covariance of {quoted(members[np.argmax(bad)])} has a missing or infinite entry, "
            "or a negative variance; it must be finite and positive semi-definite."
        )
    _, correlation = _correlation(matrix)
    gap = np.abs(correlation - correlation.T)
    if gap.max() > 1e-7:
        i, j = np.unravel_index(gap.argmax(), gap.shape)
        raise InputError(
            f"The covariance of {quoted(members[i])} and {quoted(members[j])} is {matrix[i, j]:g} "
            f"one way and {matrix[j, i]:g} the other; the matrix must be symmetric."
        )
    smallest = np.linalg.eigvalsh(correlation)[0]
    if smallest < -1e-9:
        raise InputError(
            f"The covariance is not positive semi-definite (its correlation has the eigenvalue "
            f"{smallest:.3g}). Check the entries; if they were rounded, give more digits."
        )
    return (matrix + matrix.T) / 2


class Empirical(JointParameter):
    """Draws made elsewhere, such as a posterior sample. They are used in order.

    Parameters
    ----------
    frame : DataFrame
        A row for each draw and a column for each member. Asking for more draws is refused.
    name : str, optional
        Its name in results, where a member is ``name[member]``.
    base : dict, optional
        Values for the base case; by default, the column means.
    description, unit, source, confidential : optional
        As for `Beta`. They apply to every member.

    Examples
    --------
    >>> posterior = hs.Empirical(pd.DataFrame({"hr": [0.7, 0.8, 0.9]}))
    >>> hs.evaluate(posterior["hr"], draws=2)["value"].tolist()
    [0.7, 0.8]
    """

    def __init__(
        self,
        frame: Any,
        *,
        name: str | None = None,
        base: Any = None,
        description: str | None = None,
        unit: str | None = None,
        source: str | None = None,
        confidential: bool = False,
    ) -> None:
        self._about = about(description, unit, source, confidential)
        frame = frame.to_frame() if isinstance(frame, pd.Series) else frame
        frame = as_frame(frame, "The draws of an Empirical")
        if len(frame) == 0:
            raise InputError("An Empirical needs at least one draw.")
        self._values = finite_columns(frame, "The draws of an Empirical")
        super().__init__(list(frame.columns), self._values.mean(axis=1), name, base)

    def _draw(self, n: int, seed: int, name: str) -> np.ndarray:
        held = self._values.shape[1]
        if n > held:
            raise InputError(
                f"{n:,} draws were asked for, but {name or self!r} holds only {held:,}. Ask for at "
                f"most {held:,}, or supply more (for a bootstrap, more resamples)."
            )
        return self._values[:, :n].copy()

    def _limits(self, k: int) -> Pair:
        low, high = np.quantile(self._values[k], _CENTRAL)
        return float(low), float(high)

    def _covariance(self) -> np.ndarray:
        return np.atleast_2d(np.cov(self._values, bias=True))


def finite_columns(frame: pd.DataFrame, what: str) -> np.ndarray:
    """Return a frame of draws as (column, draw), refusing anything but finite numbers."""
    values = np.empty(frame.shape[::-1])
    for k, (name, column) in enumerate(frame.items()):
        values[k] = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
        bad = np.flatnonzero(~np.isfinite(values[k]))
        if len(bad):
            raise InputError(
                f"{what} have {quoted(column.iloc[bad[0]])} in the column {quoted(name)}, row "
                f"{quoted(frame.index[bad[0]])}; every value must be a finite number."
            )
    return values
