"""Workbooks and the files of statistical packages."""

import datetime
import sys

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import rdata

import hesimstats as hs
from hesimstats.data.frames import as_frame

TRIAL = as_frame(
    {"arm": ["SOC", "New 1", "NA"], "time": [1.25, np.nan, 0.1], "status": [1, 0, 1]},
)
WRITERS = {
    "xlsx": lambda frame, path: frame.to_excel(path, index=False, engine="openpyxl"),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "dta": lambda frame, path: frame.to_stata(path, write_index=False),
    "sav": pyreadstat.write_sav,
    "xpt": pyreadstat.write_xport,
    "rds": lambda frame, path: rdata.write_rds(path, frame),
    "RData": lambda frame, path: rdata.write_rda(path, {"trial": frame, "n": 3}),
}


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(path)
    return book


@pytest.mark.parametrize("suffix", WRITERS)
def test_each_format_gives_the_same_frame_and_is_refused_if_cut_short(tmp_path, suffix):
    path = tmp_path / f"trial.{suffix}"
    WRITERS[suffix](TRIAL, path)
    pd.testing.assert_frame_equal(as_frame(hs.read(path)), TRIAL, check_exact=True)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(hs.InputError, match="cut short"):
        hs.read(path)


@pytest.mark.parametrize(
    ("suffix", "module", "extra"),
    [
        ("xlsx", "openpyxl", "excel"),
        ("parquet", "pyarrow.parquet", "files"),
        ("sav", "pyreadstat", "files"),
        ("rds", "rdata", "files"),
    ],
)
def test_a_missing_extra_gives_the_install_command(tmp_path, monkeypatch, suffix, module, extra):
    WRITERS[suffix](TRIAL, path := tmp_path / f"trial.{suffix}")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf'pip install -e "\.\[{extra}\]"'):
        hs.read(path)


def test_a_worksheet_as_people_lay_it_out(tmp_path):
    path = tmp_path / "values.xlsx"
    rows = [
        [None, "State values"],
        [],
        [None, "arm ", "male", "female", "open", "seen"],
        [None, "SOC", 0.8, " 0.75", True, datetime.date(2024, 2, 1)],
        [None, None, 0.6, None, False, None],
        [None, "New", "#N/A", 1, True, None],
    ]
    book = workbook(path, Notes=[["Read me"]], Data=rows)
    for cells in ("B1:F1", "B4:B5", "C5:D5"):
        book["Data"].merge_cells(cells)
    book.save(path)
    expected = {
        "arm": ["SOC", "SOC", "New"],
        "male": [0.8, 0.6, np.nan],
        "female": [0.75, 0.6, 1],
        "open": [True, False, True],
        "seen": ["2024-02-01", np.nan, np.nan],
    }
    pd.testing.assert_frame_equal(hs.read(path), pd.DataFrame(expected))


def test_one_of_several_sheets_must_be_chosen(tmp_path):
    path = tmp_path / "book.xlsx"
    workbook(path, Costs=[["a", "b"], [1, 2]], Utilities=[["a", "b"], [3, 4]])
    with pytest.raises(hs.InputError, match=r"'Costs', 'Utilities'.*sheet="):
        hs.read(path)
    with pytest.raises(hs.InputError, match="Did you mean 'Costs'"):
        hs.read(path, sheet="cost")
    assert hs.read(path, sheet="Utilities")["a"].tolist() == [3]


@pytest.mark.parametrize(
    ("cell", "fact"),
    [("=A2*2", "B3.*no saved value"), (datetime.date(2024, 5, 1), "'2024-05-01' on line 3")],
)
def test_a_cell_that_is_not_the_number_meant_is_refused(tmp_path, cell, fact):
    workbook(tmp_path / "book.xlsx", Data=[["a", "b"], [1, 2], [3, cell]])
    with pytest.raises(hs.InputError, match=fact):
        hs.read(tmp_path / "book.xlsx")


@pytest.mark.parametrize("suffix", ["sav", "dta"])
def test_value_labels_become_levels_in_the_order_of_their_codes(tmp_path, suffix):
    path = tmp_path / f"trial.{suffix}"
    labels = {"arm": {1: "SOC", 2: "New"}, "age": {90: "90 or over"}}
    codes = pd.DataFrame({"arm": [2, 1], "age": [55, 90]})
    getattr(pyreadstat, f"write_{suffix}")(codes, path, variable_value_labels=labels)
    frame = hs.read(path)
    assert frame.to_dict("list") == {"arm": ["New", "SOC"], "age": [55, 90]}
    assert list(frame["arm"].cat.categories) == ["SOC", "New"]
    pd.testing.assert_frame_equal(hs.read(path, labels=False), codes)


def test_an_r_file_keeps_its_factors_and_may_hold_several_frames(tmp_path):
    arms = pd.DataFrame({"arm": pd.Categorical(["New", "SOC"], ["SOC", "New"])})
    rdata.write_rda(path := tmp_path / "all.rda", {"trial": TRIAL, "extra": {"arms": arms}})
    with pytest.raises(hs.InputError, match=r"'trial', 'extra\$arms'"):
        hs.read(path)
    assert list(hs.read(path, sheet="extra$arms")["arm"].cat.categories) == ["SOC", "New"]


def test_a_transport_file_that_is_cut_short_is_refused(tmp_path):
    path = tmp_path / "trial.xpt"
    pytest.importorskip("pyreadstat").write_xport(pd.DataFrame({"x": range(100)}), path)
    assert len(hs.read(path)) == 100
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(hs.InputError, match="cut short"):
        hs.read(path)
