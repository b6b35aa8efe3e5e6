"""Save outcomes to a file. docs/reports.md defines the format."""

from typing import Any

import numpy as np
import pandas as pd

import hesimstats
from hesimstats.decision.voi.parameter_sets import resamples_in
from hesimstats.errors import InputError
from hesimstats.export.files import as_target, check_extension
from hesimstats.export.saved.archive import write_archive
from hesimstats.export.saved.labels import encode
from hesimstats.export.saved.read import AMOUNTS, PATH_COLUMNS, Origin, SavedOutcomes
from hesimstats.quantities.scope import Scope
from hesimstats.simulation.results.outcomes import Outcomes

# An individual model runs again for a budget's whole years, so its file has to hold them.
_BUDGET_YEARS = 20


def save(outcomes: Outcomes, path: Any, *, over_time: bool = True) -> None:
    """Write outcomes to a file that `load` reads, in this and every later version.

    The file records the seed, the draws, the conventions and the package's version, but not the
    model. It holds no code. An individual model runs again, to measure the noise behind its Monte
    Carlo errors. An existing file is replaced only once the new one is complete.

    Parameters
    ----------
    outcomes : Outcomes
        The result of a model's ``simulate`` or ``solve``.
    path : str or path
        The file, such as ``psa.hesim``. The extension of another format is refused.
    over_time : bool, default True
        Whether to keep what ``state_probs``, ``survival``, ``by_time``, ``attributes`` and
        `budget_impact` need. It is most of the file, and the model runs again to work it out.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> model = hs.DecisionModel(["Screen"], qalys=0.9, costs=hs.Gamma(mean=100, se=10))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     hs.save(model.simulate(draws=50, seed=7), pathlib.Path(folder, "psa.hesim"))
    ...     hs.load(pathlib.Path(folder, "psa.hesim")).seed
    7
    """
    if not isinstance(outcomes, Outcomes):
        raise InputError(
            f"hs.save takes the outcomes of model.simulate(...) and then a path, not a "
            f"{type(outcomes).__name__}. Keep a model or a fit as the script that makes it."
        )
    remedy = "For other programs, use hs.to_excel or outcomes.totals().to_csv."
    check_extension(as_target(path), ("hesim",), "hs.save writes a format of its own", remedy)
    manifest = _manifest(outcomes)
    arrays = _totals(outcomes) | _paths(outcomes) | (_over_time(outcomes) if over_time else {})
    if over_time and "state_probs/prob" in arrays and outcomes._has_attributes:
        arrays["attributes/sum"] = outcomes._detail("attributes")
        manifest["attributes"] = outcomes._tallies.attribute_names
    if (history := outcomes._tallies.history) is not None:
        manifest["history"] = [_described(column) for _, column in history.items()]
        arrays |= {f"history/{k}": _plain(column) for k, (_, column) in enumerate(history.items())}
    write_archive(path, manifest, arrays)


def _described(column: pd.Series) -> dict[str, Any]:
    labels = column.cat.categories if column.dtype == "category" else None
    return {"name": column.name, "labels": _names(labels)}


def _plain(column: pd.Series) -> np.ndarray:
    return (column.cat.codes if column.dtype == "category" else column).to_numpy()


def _names(labels: Any) -> list[Any] | None:
    return None if labels is None else [encode(label) for label in labels]


def _manifest(outcomes: Outcomes) -> dict[str, Any]:
    layout = outcomes._layout
    origin = outcomes._origin if isinstance(outcomes, SavedOutcomes) else _origin(outcomes)
    return {
        "package_version": origin.version,
        "model": origin.model,
        "seed": str(outcomes.seed),  # As text, since many readers of JSON round a long integer.
        "draws": len(outcomes._job.values),
        "conventions": outcomes._conventions,
        "horizon": origin.horizon,
        "effect_discount": origin.effect_discount,
        "parameters": _names(outcomes._job.values.columns),
        "resample_parameters": origin.resamples,
        "strategies": _names(layout.strategies),
        "groups": _names(layout.groups),
        "group_shares": layout.group_shares,
        "states": _names(layout.states),
        "curves": [
            {"name": encode(name), "states": list(map(int, states))}
            for name, states in layout.curves.items()
        ],
        "measures": [
            {
                "name": encode(each.column),
                "adds_to": each.total,
                "discounted_as": each.discounted_as,
            }
            for each in layout.measures
        ],
        "confidential_parameters": sorted(layout.confidential.inputs),
        "confidential_results": [
            {"column": encode(column), "strategy": encode(strategy)}
            for column, strategy in sorted(layout.confidential.results, key=repr)
        ],
    }


def _origin(outcomes: Outcomes) -> Origin:
    model = outcomes._model
    table, steps = model._parameter_table, None
    if hasattr(model, "_discount"):
        base = Scope().for_draws(table.base_leaves())
        starts, forces = model._discount._pieces(base, "effects")
        annual = model._discount.compounding == "annual"
        rates = [(np.expm1(force) if annual else force).item() for force in forces]
        steps = {"compounding": model._discount.compounding, "from": starts.tolist(), "rate": rates}
    return Origin(
        version=hesimstats.__version__,
        model=type(model).__name__,
        horizon=getattr(model, "_horizon", None),
        effect_discount=steps,
        resamples=resamples_in(outcomes),
    )


def _totals(outcomes: Outcomes) -> dict[str, np.ndarray]:
    values, tallies = outcomes._job.values, outcomes._tallies
    arrays = {"draw": values.index.to_numpy(np.int64), "parameters": values.to_numpy(float)}
    arrays |= {f"by_state/{kind}": tallies.amounts[..., k] for kind, k in AMOUNTS.items()}
    if (noise := outcomes._noise()) is not None:
        arrays |= {f"noise/{kind}": noise[..., k] for kind, k in AMOUNTS.items()}
    return arrays | ({} if tallies.error is None else {"error": tallies.error})


def _paths(outcomes: Outcomes) -> dict[str, np.ndarray]:
    paths = outcomes._tallies.paths
    if paths is None:
        return {}
    return {f"paths/{name}": _plain(paths[name]) for name in PATH_COLUMNS}


def _over_time(outcomes: Outcomes) -> dict[str, np.ndarray]:
    model = outcomes._model
    arrays: dict[str, np.ndarray] = {}
    continuous = hasattr(model, "solve")
    if model is None:
        has_grid = outcomes._tallies.times is not None
    else:
        gridless = continuous and outcomes._job.options["times"] is None
        has_grid = outcomes._layout.states is not None and not gridless
    if has_grid:
        arrays |= _by_time(outcomes, "by_time")
        arrays["state_probs/prob"] = outcomes._detail("occupancy")
        arrays["state_probs/time"] = np.asarray(outcomes._tallies.times, float)
    yearly = getattr(outcomes, "_yearly", None)
    if continuous:
        years = np.unique(np.arange(_BUDGET_YEARS + 1.0).clip(max=model._horizon or np.inf))
        if has_grid and np.isin(years, outcomes._job.options["times"]).all():
            return arrays | _pooled(arrays, years)
        yearly = outcomes._rerun(times=years, keep_paths=False)
    return arrays | ({} if yearly is None else _by_time(yearly, "by_year"))


def _pooled(arrays: dict[str, np.ndarray], years: np.ndarray) -> dict[str, np.ndarray]:
    """Return the results by year from those on a finer grid, which spares a run of the model."""
    starts = arrays["by_time/start"]
    firsts = np.flatnonzero(np.isin(starts, years))
    summed = {
        f"by_year/{kind}": np.add.reduceat(arrays[f"by_time/{kind}"], firsts, axis=3)
        for kind in AMOUNTS
    }
    return summed | {"by_year/start": starts[firsts]}


def _by_time(outcomes: Outcomes, folder: str) -> dict[str, np.ndarray]:
    timed = outcomes._detail("timed")
    arrays = {f"{folder}/{kind}": timed[..., k] for kind, k in AMOUNTS.items()}
    return arrays | {f"{folder}/start": np.asarray(outcomes._tallies.starts, float)}
