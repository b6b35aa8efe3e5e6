"""Wald tests of a formula's terms, and of each pair of a factor's levels."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import MultiCompResult, WaldTestResults, t_test_multi

from hesimstats.errors import (
    InputError,
    listing,
    quoted,
    suggest,
)
from hesimstats.estimation.core.terms import Term, factor_named

# A name, and a matrix R for the hypothesis that R @ params = 0.
Hypothesis = tuple[str, Any]


def hypotheses_by_term(
    terms: Mapping[str, Term], free: np.ndarray, skip_single: bool, combined: Sequence[str]
) -> list[Hypothesis]:
    """Return that each term is 0, and then all those whose names contain each `combined` text."""
    identity, every = np.eye(free.size), {}
    for name, term in terms.items():
        if estimated := [position for position in term.positions if free[position]]:
            every[name] = identity[estimated]
    hypotheses = [(name, rows) for name, rows in every.items() if len(rows) > 1 or not skip_single]
    for text in combined:
        matching = [rows for name, rows in every.items() if text in name]
        if not matching:
            raise InputError(f"No term's name contains {quoted(text)}. {suggest(text, every)}")
        hypotheses.append((text, np.vstack(matching)))
    return hypotheses


def joint_tests(
    fit: LikelihoodModelResults, hypotheses: Sequence[Hypothesis], scalar: bool
) -> WaldTestResults:
    """Return statsmodels' table, with a row for each hypothesis."""
    rows, denominators = [], []
    for _, constraint in hypotheses:
        test = fit.wald_test(constraint, scalar=scalar)
        # statsmodels calls the degrees of freedom of chi-squared df_denom.
        df = test.df_num if fit.use_t else test.df_denom
        rows.append((test.statistic, float(test.pvalue), int(df)))
        denominators.append(test.df_denom)
    columns = ["statistic", "pvalue", "df_constraint"]
    table = pd.DataFrame(rows, [name for name, _ in hypotheses], columns)
    if fit.use_t:
        table["df_denom"] = denominators
    return WaldTestResults(None, "F" if fit.use_t else "chi2", None, table=table)


def pairwise_tests(
    fit: LikelihoodModelResults,
    terms: dict[str, Term],
    term_name: str,
    method: str | list[str],
    alpha: float,
    factor_labels: Sequence[str] | None,
) -> MultiCompResult:
    """Return the test of each pair of a factor's levels, corrected for their number."""
    term = factor_named(term_name, terms)
    levels = term.levels if factor_labels is None else factor_labels
    if len(levels) != len(term.levels):
        raise InputError(f"factor_labels needs a name for each of {listing(term.levels)}.")
    coding, pairs = np.column_stack(term.coding), list(combinations(range(len(levels)), 2))
    contrasts = np.zeros((len(pairs), len(fit.params)))
    contrasts[:, term.positions] = [coding[second] - coding[first] for first, second in pairs]
    labels = [f"{levels[second]}-{levels[first]}" for first, second in pairs]
    frame = t_test_multi(fit, contrasts, method, alpha, contrast_names=labels)
    return MultiCompResult(
        result_frame=frame,
        contrasts=contrasts,
        term=term_name,
        contrast_labels=labels,
        term_encoding_matrix=coding,
    )
