import copy
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import hesimstats as hs
from hesimstats.data.formulas import (
    Design,
    check_rank,
    columns_used,
    drop_missing,
    evaluate_expression,
    split_formula,
)

_rng = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "x": _rng.uniform(1, 5, 60),
        "z": _rng.normal(size=60),
        "k": _rng.integers(1, 4, 60),
        "arm": pd.Series(_rng.choice(list("abc"), 60), dtype=object),
        "flag": _rng.random(60) < 0.5,
    }
)
FORMULAS = [
    "1",
    "x + arm * flag",
    "0 + arm:x + C(k)",
    "arm:flag",
    "C(arm, Sum) * bs(x, df=4)",
    "cr(x, df=3, constraints='center')",
    "te(cr(x, df=3), cc(z, df=3))",
    "standardize(x) + center(np.log(x))",
    "I(x - x.mean()) + I(z / np.std(z)) + I(x > x.median())",
    "C(arm, Treatment('b')) + I(k**2) + I(~flag)",
    "bs(x, knots=np.quantile(x, [0.3, 0.6]))",
    "C(arm, levels=['c', 'b', 'a']) + C(k, Poly)",
    "arm.isin(['a']) + (x + z)**2 + abs(z)",
    "with_root(x)",
]
FUNCTIONS = {"with_root": lambda x: np.column_stack([x, np.sqrt(x)])}


@pytest.mark.parametrize("formula", FORMULAS)
def test_designs_agree_with_patsy_after_pickling_and_on_single_rows(formula):
    expected = patsy.dmatrix(formula, DATA, eval_env=patsy.EvalEnvironment([FUNCTIONS, {"np": np}]))
    design = copy.deepcopy(pickle.loads(pickle.dumps(Design.fit(formula, DATA, FUNCTIONS))))
    assert list(design.terms) == expected.design_info.column_names
    assert_allclose(design.matrix(DATA), expected, atol=1e-12)
    assert_allclose(design.matrix(DATA.iloc[[7]]), expected[[7]], atol=1e-12)
    assert design.matrix(DATA.iloc[:0]).shape == (0, expected.shape[1])


WIDE = Design.fit("arm * center(x) + I(z - z.mean()) + C(k) + bs(x, df=3):flag", DATA)


@given(st.lists(st.integers(0, 59), min_size=1, max_size=9))
def test_a_row_is_coded_the_same_among_any_others(rows):
    assert_array_equal(WIDE.matrix(DATA.iloc[rows]), WIDE.matrix(DATA)[rows])


def test_threads_share_a_design():
    with ThreadPoolExecutor(4) as pool:
        rows = list(pool.map(lambda i: WIDE.matrix(DATA.iloc[[i]]), range(60)))
    assert_array_equal(np.vstack(rows), WIDE.matrix(DATA))


def test_a_design_keeps_no_data():
    formula = "arm + center(x) + I(z - z.mean())"
    long = pd.concat([DATA] * 100)
    assert len(pickle.dumps(Design.fit(formula, long))) < 3000


def test_the_levels_of_the_fit_win_over_those_at_prediction():
    ordered = DATA.assign(arm=pd.Categorical(DATA["arm"], ["b", "unused", "c", "a"], ordered=True))
    design = Design.fit("arm + I(arm > 'b')", ordered)
    assert design.terms[1:3] == ("arm[T.c]", "arm[T.a]")
    for arm in (["a"], pd.Categorical(["a"]), pd.Categorical(["a"], ["a", "c", "b"], ordered=True)):
        assert design.matrix(pd.DataFrame({"arm": arm})).tolist() == [[1, 0, 1, 1]]


@pytest.mark.parametrize(
    "types",
    [
        {"x": "Float64", "k": "Int64", "arm": "string", "flag": "boolean"},
        {"x": object, "k": object, "arm": "category", "flag": object},
        {"k": "uint8"},
    ],
)
def test_other_dtypes_are_the_same_as_plain_ones(types):
    formula = "np.log(x) + x + arm + flag + C(k) + I(k * 200) + I(-k)"
    plain, other = Design.fit(formula, DATA), Design.fit(formula, DATA.astype(types))
    assert other.terms == plain.terms
    assert_array_equal(other.matrix(DATA), plain.matrix(DATA))
    assert_array_equal(plain.matrix(DATA.astype(types)), plain.matrix(DATA))


@pytest.mark.parametrize("fitted", [bool, int])
@pytest.mark.parametrize("later", [bool, int, float])
def test_booleans_and_numbers_stand_for_each_other(fitted, later):
    design = Design.fit("0 + I(flag + flag) + I(~flag * 1) + x:flag", DATA.astype({"flag": fitted}))
    matrix = design.matrix(DATA.astype({"flag": later}))
    assert_array_equal(matrix[:, :2], np.column_stack([2 * DATA["flag"], ~DATA["flag"]]))
    assert_array_equal(matrix[:, -1], DATA["x"] * DATA["flag"])


def test_integers_do_not_overflow():
    frame = pd.DataFrame({"cost": [100_000, 200_000]})
    assert_allclose(Design.fit("0 + I(cost**4)", frame).matrix(frame)[:, 0], [1e20, 16e20])


@pytest.mark.parametrize("name", ["from", "lambda", "a.b", "x.1", "center", "C", "np", "âge"])
def test_awkward_names_work_unquoted(name):
    frame = DATA.rename(columns={"x": name})
    design = Design.fit(f"{name} + np.log({name}) + center({name}) + I(Q('{name}') + 1)", frame)
    assert design.terms[1:3] == (name, f"np.log({name})")
    assert design.columns == (name,)
    x = DATA["x"]
    assert_allclose(design.matrix(frame)[:, 1:].T, [x, np.log(x), x - x.mean(), x + 1])


def test_backticks_quote_a_name():
    frame = DATA.rename(columns={"x": "dose (mg)"})
    assert Design.fit("`dose (mg)`", frame).terms == ("Intercept", "dose (mg)")


@pytest.mark.parametrize(
    ("formula", "fact"),
    [
        ("I(k^2)", r"\*\*"),
        ("x**2", r"I\(x\*\*2\)"),
        ("x*x", r"I\(x\*\*2\)"),
        ("np.log(k - 1)", "not finite in rows.*k = 1"),
        ("log(x)", r"np\.log"),
        ("DATA", "'DATA', which is not a column"),
        ("scale", "'scale', which is not a column"),
        ("Arm", "Did you mean 'arm'"),
        ("x.rank()", "other rows"),
        ("x.cumsum()", "other rows"),
        ("x.groupby(arm).transform('mean')", "other rows"),
        ("high(x)", "other rows"),
        ("x.mean()", "each of the 60 rows"),
        ("I(~k)", "true or false"),
        ("x +", "Cannot read"),
        ("C(arm, Treatment('z'))", "'z'"),
        ("C(arm, levels=['a', 'b'])", "'c'"),
        ("C(k * 0)", "only the level"),
        ("x.astype(str)", "numbers as text"),
    ],
)
def test_formulas_that_would_mislead_are_refused(formula, fact):
    with pytest.raises(hs.InputError, match=fact):
        Design.fit(formula, DATA, {"high": lambda x: x > x.median()})


@pytest.mark.parametrize(
    ("change", "fact"),
    [
        ({"arm": "A"}, "'arm' has the level 'A'.*Did you mean 'a'"),
        ({"arm": [None, "a"]}, "'arm' is missing in rows 0"),
        ({"z": [1, np.nan]}, "'z' is missing in rows 1"),
        ({"z": pd.array([1, None], dtype="Int64")}, "'z' is missing in rows 1"),
        ({"z": np.inf}, "'z' is infinite"),
        ({"z": "high"}, "'z' held numbers.*'high'"),
        ({"flag": 2}, "'flag' has the level 2"),
        ({"k": 7}, "level 7"),
        ({"x": 99}, r"bs\(x, df=3\)"),
    ],
)
def test_bad_values_are_refused_at_prediction(change, fact):
    with pytest.raises(hs.InputError, match=fact):
        WIDE.matrix(DATA.iloc[:2].assign(**change))


def test_a_column_absent_at_prediction_is_refused():
    with pytest.raises(hs.InputError, match="needs the column 'z'"):
        WIDE.matrix(DATA.drop(columns="z"))


def test_left_sides():
    assert split_formula("f(a, ~b) ~ C(x, Treatment('~'))") == ("f(a, ~b)", "C(x, Treatment('~'))")
    for bad in ("x", "~ x", "y ~", "y ~ x ~ z", None):
        with pytest.raises(hs.InputError):
            split_formula(bad)
    assert columns_used("x / 1000", DATA) == ["x"]
    assert columns_used("Surv(x, k == 2) ~ arm + z - z", DATA) == ["x", "k", "arm"]
    time, event = evaluate_expression("Surv(x, k == 2)", DATA, None, {"Surv": lambda *both: both})
    assert_array_equal(time, DATA["x"])
    assert_array_equal(event, DATA["k"] == 2)


def test_dropped_rows_are_counted():
    gaps = DATA.assign(x=DATA["x"].where(DATA.index > 2), z=np.nan)
    with pytest.warns(hs.DataWarning, match="3 of 60 rows.*3 in 'x'"):
        assert len(drop_missing(gaps, ["x", "arm"])) == 57
    with pytest.raises(hs.InputError, match="60 in 'z'"):
        drop_missing(gaps, ["z"])


def test_collinear_terms_are_named_whatever_their_scale():
    fine = Design.fit("I(x * 1e9) + I(z * 1e-9) + I(k + 2020) + I((k + 2020)**2)", DATA)
    check_rank(fine.matrix(DATA), fine.terms)
    design = Design.fit("x + k + z + I(1000 * x - z)", DATA)
    with pytest.raises(hs.InputError, match=r"'I\(1000 \* x - z\)' is collinear with 'x', 'z',"):
        check_rank(design.matrix(DATA), design.terms)


def test_formulas_do_not_load_statsmodels():
    code = "import sys, hesimstats.data.formulas; sys.exit('statsmodels' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
