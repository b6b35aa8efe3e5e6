import pickle

import numpy as np
import pandas as pd

from hesimstats.data.summary import Summary


def test_printing_rounds_and_the_frame_does_not():
    table = pd.DataFrame({"strategy": [10000, 2.5], "cost": [1234567.891, np.nan]})
    summary = Summary(table, title="Costs", notes=["Discounted at 3%."])
    table.loc[0, "cost"] = 0
    assert summary.frame.loc[0, "cost"] == 1234567.891
    for fact in ("Costs", "1,234,568", "10000", "Discounted at 3%."):
        assert fact in str(summary)
        assert fact in summary._repr_html_()
    assert "nan" not in str(summary)


def test_user_text_is_not_markup():
    table = pd.DataFrame({"<i>": ["<b>"]}, index=pd.Index(["<u>"], name="<s>"))
    page = Summary(table, title="<script>", notes="<em>")._repr_html_()
    for tag in ("i", "b", "u", "s", "script", "em"):
        assert f"<{tag}>" not in page
        assert f"&lt;{tag}&gt;" in page


def test_a_summary_with_a_function_as_format_pickles():
    summary = Summary(pd.DataFrame({"p": [0.25]}), formats={"p": lambda p: f"{p:.0%}"})
    assert "25%" in str(pickle.loads(pickle.dumps(summary)))


def test_a_wide_table_is_not_parted_between_a_mean_and_its_error():
    first, second = "A" * 72, "B" * 72
    table = pd.DataFrame([["cost", 1, 2, 3, 4]])
    table.columns = ["outcome", first, "se", second, "se"]
    lines = str(Summary(table, error_heading="se")).splitlines()
    headings = [line.split() for line in lines if "outcome" in line]
    assert headings == [["outcome", first, "se"], ["outcome", second, "se"]]


def test_a_very_wide_table_prints_in_parts_with_its_labels():
    columns = {f"a long heading {k}": [k, 1000 + k] for k in range(20)}
    lines = str(Summary(pd.DataFrame({"strategy": ["Old", "New"], **columns}))).splitlines()
    assert max(map(len, lines)) <= 160
    printed = [cell for line in lines if line.startswith("New") for cell in line.split()[1:]]
    assert printed == [str(1000 + k) for k in range(20)]
