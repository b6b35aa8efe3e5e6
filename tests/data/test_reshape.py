import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hesimstats as hs

PATIENTS = pd.DataFrame(
    {
        "patient_id": ["d", "c", "b", "a"],
        "age": [50, 60, 70, 80],
        "pfs_time": [1.0, 2.0, 3.0, 4.0],
        "pfs_status": [1, 1, 1, 0],
        "os_time": [5.0, 6.0, 3.0, 4.0],
        "os_status": [1, 0, 1, 0],
    }
)


def test_the_oncology_trial_matches_the_reference_and_comes_back(shared):
    expected = json.loads((shared / "reference/simulation.json").read_text())["pfs_os"]
    trial = pd.read_csv(shared / "data/onc3.csv")
    patients = hs.pfs_os(trial.sample(frac=1, random_state=1), subject="patient_id")
    assert len(patients) == expected["n"]
    assert set(patients.columns[:-4]) == {
        "patient_id", "strategy_name", "female", "age", "strategy_id"
    }  # fmt: skip
    for endpoint in ("pfs", "os"):
        assert patients[f"{endpoint}_status"].sum() == expected[f"{endpoint}_events"]
        total = patients[f"{endpoint}_time"].sum()
        assert total == pytest.approx(expected[f"{endpoint}_time_sum"], rel=1e-9)
    again = hs.to_multistate(patients.sort_values("patient_id"))[trial.columns]
    pd.testing.assert_frame_equal(again.astype(trial.dtypes.to_dict()), trial)


def test_each_kind_of_history_gets_its_rows():
    rows = hs.to_multistate(PATIENTS)
    assert rows["patient_id"].tolist() == list("dddcccbbaa")
    assert rows["status"].tolist() == [1, 0, 1, 1, 0, 0, 0, 1, 0, 0]
    assert rows["time"].tolist() == [1, 1, 4, 2, 2, 4, 3, 3, 4, 4]
    assert rows["time_start"].tolist() == [0, 0, 1, 0, 0, 2, 0, 0, 0, 0]


@given(st.lists(st.tuples(st.integers(1, 9), st.integers(0, 3), st.booleans()), min_size=1))
def test_the_two_are_inverses(histories):
    left, extra, died = map(np.array, zip(*histories, strict=True))
    patients = pd.DataFrame(
        {
            "patient_id": np.arange(len(left)),
            "pfs_time": left * 1.0,
            "pfs_status": ((extra > 0) | died).astype(int),
            "os_time": left + extra * 1.0,
            "os_status": died.astype(int),
        }
    )
    pd.testing.assert_frame_equal(hs.pfs_os(hs.to_multistate(patients), death="Death"), patients)


def test_progression_is_not_taken_for_death_when_nobody_is_followed_after_it():
    last_day = {"pfs_time": [2.0], "pfs_status": [1], "os_time": [2.0], "os_status": [0]}
    with pytest.raises(hs.InputError, match="death="):
        hs.pfs_os(hs.to_multistate(last_day))


def test_follow_up_in_an_unknown_state_is_reported():
    with pytest.warns(hs.DataWarning, match="1 patients.*'d'.*1 deaths"):
        rows = hs.to_multistate(PATIENTS.assign(pfs_status=[0, 1, 1, 0]))
    assert rows.query("patient_id == 'd'")["status"].tolist() == [0, 0]


@pytest.mark.parametrize(
    ("change", "fact"),
    [
        ({"os_time": 2.5}, "rows 2, 3, 'os_time' is before"),
        ({"os_status": [1, 2, 1, 2]}, "== 2"),
        ({"pfs_time": [1, np.nan, 3, 4]}, "rows 1, 'pfs_time' is missing"),
        ({"patient_id": list("aabc")}, "repeated"),
        ({"time": 1}, "'time'"),
    ],
)
def test_bad_endpoints_are_refused(change, fact):
    with pytest.raises(hs.InputError, match=fact):
        hs.to_multistate(PATIENTS.assign(**change))


@pytest.mark.parametrize(
    ("change", "fact"),
    [
        (lambda rows: rows.iloc[2:], "'d'.*starts in 'Progression' at 1"),
        (lambda rows: rows.assign(status=1), "several moves"),
        (lambda rows: rows.assign(status=[0, 1] + [0] * 8), "after death"),
        (lambda rows: rows.rename(columns={"time_stop": "Time_stop"}), "Did you mean 'Time_stop'"),
    ],
)
def test_bad_histories_are_refused(change, fact):
    with pytest.raises(hs.InputError, match=fact):
        hs.pfs_os(change(hs.to_multistate(PATIENTS)))
