"""Every example, lesson and snippet runs as written."""

import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```(?:python|\{code-cell\}.*)\n(?::.*\n)*((?:.*\n)*?)```$", re.MULTILINE)

# A page that shows a warning on purpose must catch it itself.
pytestmark = pytest.mark.filterwarnings(
    "error::hesimstats.HesimstatsWarning",
    "ignore:FigureCanvasAgg is non-interactive",
    "ignore:More than 20 figures",
)


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.stem)
def test_example_runs_and_prints_its_results(script, capsys):
    runpy.run_path(str(script), run_name="__main__")
    printed = capsys.readouterr().out
    assert re.search(r"\d", printed)
    assert not re.search(r"\bnan\b", printed)


@pytest.mark.parametrize("page", [ROOT / "README.md"], ids=lambda p: p.stem)
def test_snippets_run_from_top_to_bottom(page):
    text, names = page.read_text(), {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        # Padded, so that a traceback gives the line of the page.
        source = "\n" * text.count("\n", 0, block.start(1)) + block[1]
        exec(compile(source, str(page), "exec"), names)
    assert "hs" in names
