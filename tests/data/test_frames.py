from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import hesimstats as hs
from hesimstats.data.frames import as_frame, check_labels, require_columns, square_if_path


@pytest.mark.parametrize(
    ("given", "dtype", "expected", "plain"),
    [
        ([1, 2], "Int64", [1, 2], "int64"),
        ([1, 2], "int8", [1, 2], "int64"),
        ([1, 2], "uint64", [1, 2], "int64"),
        ([1, 2], object, [1, 2], "int64"),
        ([1, 2], "Float64", [1, 2], "float64"),
        ([1, None], "Int64", [1, np.nan], "float64"),
        ([None, None], "Int64", [np.nan, np.nan], "float64"),
        ([1, 2.5], object, [1, 2.5], "float64"),
        ([1.5, pd.NA], object, [1.5, np.nan], "float64"),
        ([0.5, np.nan], "float32", [0.5, np.nan], "float64"),
        ([Decimal("1.5"), None], object, [1.5, np.nan], "float64"),
        ([True, False], "boolean", [True, False], "bool"),
        ([True, None], "boolean", [1, np.nan], "float64"),
        (["a", None], "string", ["a", np.nan], object),
        (["01", "2"], "string", ["01", "2"], object),
        ([2**70, 2**70 + 1], object, [2**70, 2**70 + 1], object),
    ],
)
def test_columns_get_plain_dtypes(given, dtype, expected, plain):
    frame = as_frame(pd.DataFrame({"x": pd.Series(given, index=[7, 7], dtype=dtype)}))
    pd.testing.assert_series_equal(frame["x"], pd.Series(expected, [7, 7], plain, "x"))


def test_a_categorical_keeps_its_order():
    levels = pd.Index(["b", "a"], dtype="string")
    frame = as_frame({"x": pd.Categorical(["a", "b", None], categories=levels)})
    assert list(frame["x"].cat.categories) == ["b", "a"]
    assert frame["x"].cat.categories.dtype == object
    assert list(frame["x"].cat.codes) == [1, 0, -1]


def test_the_copy_is_private():
    ages = np.array([50.0, 60.0])
    given = pd.DataFrame({"age": ages, "n": pd.array([1, 2], "Int64")}, copy=False)
    frame = as_frame(given)
    ages[0] = 0
    assert frame["age"].tolist() == [50, 60]
    assert given["n"].dtype == "Int64"


@pytest.mark.parametrize(
    "data",
    [{"age": 50, "arm": "A"}, {"age": [50], "arm": "A"}, [{"age": 50, "arm": "A"}]],
)
def test_dicts_and_rows_are_tables(data):
    assert as_frame(data).to_dict("list") == {"age": [50], "arm": ["A"]}


@pytest.mark.parametrize(
    ("data", "facts"),
    [
        (pd.DataFrame([[1, 2]], columns=["age", "age"]), ["patients", "'age'", "more than one"]),
        ({"age": [1, 2], "female": [1]}, ["'age' has 2", "'female' has 1"]),
        ([1, 2], ["patients", "list"]),
        (None, ["patients", "DataFrame"]),
    ],
)
def test_what_is_not_a_table_is_refused(data, facts):
    with pytest.raises(hs.InputError) as refusal:
        as_frame(data, "patients")
    for fact in facts:
        assert fact in str(refusal.value)


def test_a_missing_column_suggests_the_nearest():
    frame = pd.DataFrame({"Age": [1], "female": [0]})
    require_columns(frame, ["female"], "patients")
    with pytest.raises(hs.InputError, match=r"'age' in patients\. Did you mean 'Age'.*'bmi'"):
        require_columns(frame, ["female", "age", "bmi"], "patients")


def test_labels_alike_but_for_case_or_spacing_are_named():
    check_labels(["Stable", "Stable", "Dead", 1, np.nan], "state")
    states = pd.Series(["Stable", "stable ", "Dead"])
    with pytest.warns(hs.DataWarning, match="'Stable', 'stable '"):
        check_labels(states, "state")
    with pytest.raises(hs.InputError, match="'Stable', 'stable '"):
        check_labels(states, "state", refuse=True)


@pytest.mark.parametrize(
    "content", [",A,B\nA,0.9,0.1\nB,0,1", "from,A,B\nB,0,1\nA,0.9,0.1", "A,B\n0.9,0.1\n0,1"]
)
def test_a_square_matrix_in_a_file_gets_its_row_labels(tmp_path, content):
    path = tmp_path / "matrix.csv"
    path.write_text(content)
    matrix = square_if_path(path, "transitions")
    assert matrix.to_dict("index") == {
        "A": {"A": 0.9, "B": 0.1},
        "B": {"A": 0, "B": 1},
    }


def test_every_matrix_and_table_of_shares_can_be_a_path(tmp_path):
    def saved(rows, **options):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.csv"
        pd.DataFrame(rows, ["A", "B"], ["A", "B"]).to_csv(path, **options)
        return path

    shared = {"strategies": ["A", "B"], "cycles": 2, "discount": 0}
    costs = {"Drug": hs.by("strategy", {"A": 0, "B": 1})}
    model = hs.CohortModel(saved([[0.9, 0.1], [0, 1]]), costs=costs, **shared)
    assert model.transition_matrix("A").loc["A", "B"] == 0.1
    rates = hs.CohortModel(hs.from_rates(str(saved([[-0.1, 0.1], [0, 0]]))), **shared)
    assert rates.transition_matrix("A").loc["A", "A"] == pytest.approx(np.exp(-0.1))
    block = hs.MultiNormal({"B": 2, "A": 1}, saved([[0, 0], [0, 4]]))
    assert (hs.evaluate(block["A"], draws=3, seed=1)["value"] == 1).all()
    budget = hs.budget_impact(model.simulate(), 100, saved([[0.8, 0.2], [1, 0]], index=False))
    assert budget.frame["impact"][0] == pytest.approx(100 * 0.2 * 0.95)
