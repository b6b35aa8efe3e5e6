"""The lessons become notebooks. `make docs` runs them, and checks the figures they quote."""

import re
from pathlib import Path

import pytest

jupytext = pytest.importorskip("jupytext")

LESSONS = sorted((Path(__file__).parents[1] / "docs" / "lessons").glob("*.md"))


def cells(notebook, kind):
    return [cell.source for cell in notebook.cells if cell.cell_type == kind]


@pytest.mark.parametrize("lesson", LESSONS, ids=lambda path: path.stem)
def test_a_lesson_becomes_a_notebook_with_all_its_code(lesson):
    notebook = jupytext.reads(jupytext.writes(jupytext.read(lesson), "ipynb"), "ipynb")
    blocks = re.findall(r"^```python\n(.*?)\n```$", lesson.read_text("utf-8"), re.M | re.S)
    assert blocks
    assert cells(notebook, "code") == blocks

    exercises, answers = "\n".join(cells(notebook, "markdown")).split("## Answers")
    asked = re.findall(r"^(\d)\. ", exercises.split("## Exercises")[1], re.M)
    assert asked
    assert re.findall(r"^### (\d)\. ", answers, re.M) == asked
