"""The printed table that every ``summary()`` returns."""

import html
import math
import numbers
import textwrap
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

Format = str | Callable[[Any], str]

_PAGE_WIDTH = 100
_WIDEST_TABLE = 160
_LATEX = str.maketrans(
    {sign: "\\" + sign for sign in "#$%&_{}"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "≤": r"$\leq$",
        "≥": r"$\geq$",
        "−": "$-$",
        "→": r"$\to$",
    }
)


def format_number(value: float, spec: Format | None = None) -> str:
    """Return a number for reading: by default four figures, with thousands separators.

    Examples
    --------
    >>> [format_number(value) for value in (118500.05, 0.531027, 2.0, float("nan"))]
    ['118,500', '0.531', '2', '']
    >>> format_number(-0.2, ",.0f")
    '0'
    """
    if pd.isna(value):
        return ""
    if callable(spec):
        return spec(value)
    if spec is None:
        spec = ",.0f" if 999.5 <= abs(value) < 1e15 else ",.4g"
    text = spec.format(value) if "{" in spec else format(value, spec)
    rounds_to_zero = math.isfinite(value) and not any(digit in text for digit in "123456789")
    return text.removeprefix("-") if rounds_to_zero else text


def format_interval(estimate: float, lower: float, upper: float, spec: Format | None = None) -> str:
    """Return an estimate with its limits, or alone where they are missing.

    Examples
    --------
    >>> format_interval(62926.8, 51989.6, 70722.9)
    '62,927 (51,990 to 70,723)'
    """
    middle, low, high = (format_number(value, spec) for value in (estimate, lower, upper))
    return f"{middle} ({low} to {high})" if middle and low and high else middle


class Summary:
    """A table with a title and notes, which prints in a terminal and in a notebook.

    Parameters
    ----------
    frame : DataFrame
        The unrounded table. Its index is printed unless it only numbers the rows.
    title : str, optional
        A line above the table.
    notes : str or list of str, optional
        The conventions used, printed below the table.
    formats : dict, optional
        By column, a format such as ``",.0f"`` or a function from a number to text.
    shown : DataFrame, optional
        A rearranged table to print in place of `frame`.
    error_heading : str, optional
        The heading of any column that holds the errors of the one before it. A table that is
        printed in parts keeps the two together.

    Attributes
    ----------
    frame : DataFrame
        The unrounded table.

    Examples
    --------
    >>> table = pd.DataFrame({"strategy": ["Old", "New"], "cost": [950.26, 12500.0]})
    >>> print(Summary(table, title="Costs", notes="Undiscounted.", formats={"cost": ",.0f"}))
    Costs
    ================
    strategy    cost
    ----------------
    Old          950
    New       12,500
    ================
    Undiscounted.
    """

    _error_heading: str | None = None  # A summary that an older release pickled has none.

    def __init__(
        self,
        frame: pd.DataFrame,
        title: str = "",
        notes: str | Iterable[str] = (),
        formats: Mapping[Any, Format] | None = None,
        *,
        shown: pd.DataFrame | None = None,
        error_heading: str | None = None,
    ) -> None:
        self.frame = frame.copy()
        self._title, self._error_heading = title, error_heading
        self._notes = [note for note in ([notes] if isinstance(notes, str) else notes) if note]
        # Held as text, so that a summary pickles whatever its formats were.
        self._columns = _text_columns(frame if shown is None else shown, formats or {})

    def __repr__(self) -> str:
        lines: list[str] = []
        for padded in _in_parts(self._columns, self._error_heading):
            header, *rows = ["  ".join(row).rstrip() for row in zip(*padded, strict=True)] or [""]
            width = max(len(line) for line in (header, *rows))
            lines += ["=" * width, header, "-" * width, *rows]
        notes = [textwrap.fill(note, _PAGE_WIDTH, break_on_hyphens=False) for note in self._notes]
        title = [self._title] if self._title else []
        return "\n".join([*title, *lines, "=" * width, *notes])

    def as_latex(self) -> str:
        r"""Return the table as LaTeX that needs no package, with its title and notes.

        Examples
        --------
        >>> table = pd.DataFrame({"item": ["R&D"], "cost": [5]})
        >>> print(Summary(table).as_latex())
        \begin{center}
        \begin{tabular}{lr}
        \hline
        item & cost \\
        \hline
        R\&D & 5 \\
        \hline
        \end{tabular}
        \end{center}
        """
        columns = [map(_latex, cells) for cells, _ in self._columns]
        header, *rows = [" & ".join(row) + r" \\" for row in zip(*columns, strict=True)] or [""]
        sides = "".join("r" if right else "l" for _, right in self._columns) or "l"
        title = [rf"\textbf{{{_latex(self._title)}}}\par\smallskip"] if self._title else []
        table = [rf"\begin{{tabular}}{{{sides}}}", r"\hline", header, r"\hline", *rows, r"\hline"]
        notes = [rf"{{\small\noindent {_latex(note)}\par}}" for note in self._notes]
        return "\n".join(
            [r"\begin{center}", *title, *table, r"\end{tabular}", r"\end{center}", *notes]
        )

    def _repr_html_(self) -> str:
        columns = [
            [_html_cell("td" if row else "th", cell, right) for row, cell in enumerate(cells)]
            for cells, right in self._columns
        ]
        header, *rows = [f"<tr>{''.join(row)}</tr>" for row in zip(*columns, strict=True)] or [""]
        caption = f"<caption>{html.escape(self._title)}</caption>" if self._title else ""
        notes = "".join(f"<p><small>{html.escape(note)}</small></p>" for note in self._notes)
        # The two ignore classes stop a notebook from typesetting "$5 to $10" as mathematics.
        return (
            '<div class="summary tex2jax_ignore mathjax_ignore">'
            f"<table>{caption}<thead>{header}</thead><tbody>{''.join(rows)}</tbody></table>"
            f"{notes}</div>"
        )


class PrintsSummary:
    """A result that shows as its summary, in a terminal and in a notebook."""

    summary: Callable[..., Summary]

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def _text_columns(
    frame: pd.DataFrame, formats: Mapping[Any, Format]
) -> list[tuple[list[str], bool]]:
    """Return each column as its heading and cells, and whether it aligns to the right."""
    index = frame.index
    counts_rows = index.nlevels == 1 and index.name is None and index.dtype.kind in "iu"
    columns = [
        ([str(name or ""), *map(str, index.get_level_values(level))], False)
        for level, name in enumerate([] if counts_rows else index.names)
    ]
    for name, values in frame.items():
        is_label = name in ("strategy", "group", "state", "scenario")
        cells = [str(value) if is_label else _cell(value, formats.get(name)) for value in values]
        holds_figures = any(cells) and all(_is_figure(cell) for cell in cells if cell)
        columns.append(([str(name), *cells], holds_figures and not is_label))
    return columns


def _in_parts(
    columns: list[tuple[list[str], bool]], error_heading: str | None
) -> list[list[list[str]]]:
    """Return the padded columns in parts that fit a terminal, each led by the rows' labels."""
    padded = [_pad(cells, right) for cells, right in columns]
    labels = 2 if len(columns) > 1 and not columns[1][1] else 1
    parts = [padded[:labels]]
    for column in padded[labels:]:
        width = sum(len(cells[0]) + 2 for cells in parts[-1]) + len(column[0])
        if width > _WIDEST_TABLE and len(parts[-1]) > labels:
            # An error means nothing away from the column before it, so the two move together.
            is_error = column[0].strip() == error_heading and len(parts[-1]) > labels + 1
            moved = [parts[-1].pop()] if is_error else []
            parts.append(padded[:labels] + moved)
        parts[-1].append(column)
    return parts


def _is_figure(cell: str) -> bool:
    return cell.lstrip("<>+-").startswith((*"0123456789", "inf"))


def _cell(value: object, spec: Format | None) -> str:
    if value is None or value is pd.NA:
        return ""
    if isinstance(value, bool | np.bool_) or not isinstance(value, numbers.Real):
        return " ".join(str(value).splitlines())
    if spec is None and isinstance(value, numbers.Integral):
        return f"{value:,}" if abs(int(value)) >= 10_000 else str(value)  # A year has no comma.
    return format_number(value, spec)  # type: ignore[arg-type]


def _pad(cells: list[str], right: bool) -> list[str]:
    width = max(map(len, cells))
    return [cell.rjust(width) if right else cell.ljust(width) for cell in cells]


def _latex(text: str) -> str:
    escaped = " ".join(text.split()).translate(_LATEX)
    # A row that began with [ or * would be read as part of the line break before it.
    return "{}" + escaped if escaped.startswith(("[", "*")) else escaped


def _html_cell(tag: str, text: str, right: bool) -> str:
    return f'<{tag} style="text-align: {"right" if right else "left"}">{html.escape(text)}</{tag}>'
