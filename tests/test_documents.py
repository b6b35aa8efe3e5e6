"""`make docs` runs every snippet, lesson and example. These tests show that it notices a fault."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SNIPPET = re.compile(r"^```python\n.*?^```$", re.MULTILINE | re.DOTALL)
DOUBT = "import warnings, hesimstats as hs\nwarnings.warn('a doubt', hs.DataWarning)"
PLOT = "import matplotlib.pyplot as plt\nplt.plot([1, 2])"


def snippet(code, fence="python"):
    return f"```{fence}\n{code}\n```\n\n"


SOUND = (
    snippet("print(6 * 7)")
    + snippet(PLOT)
    + snippet(DOUBT, "python warns")
    + snippet("hs.Beta(mean=2, se=1)", "python raises")
    + snippet("1 / 0", "py3")
)
# Each page, with what the build must say of it.
FAULTY = {
    "breaks": (snippet("1 / 0"), ["Executing notebook failed"]),
    "warns": (
        snippet(DOUBT) + snippet("1", "python warns") + snippet("import os; print(os.getcwd())"),
        ["warns, and is not marked", "marked 'warns', but does not", "a path on this machine"],
    ),
    "lessons/misquotes": (
        snippet("print(1.5)") + "It is **1.6**.",
        ["1.6 is not printed", "only 1 figures"],
    ),
    "gallery/more/empty": (snippet("print(float('nan'))"), ["no number", "nan", "no picture"]),
}


@pytest.fixture(scope="module")
def small_manual(tmp_path_factory):
    """Build those pages with the manual's settings, and return the folder and the finished run."""
    pytest.importorskip("myst_nb")
    folder = tmp_path_factory.mktemp("manual")
    pages = {"index": "", "sound": SOUND} | {name: text for name, (text, _) in FAULTY.items()}
    for name, text in pages.items():
        path = folder / "source" / f"{name}.md"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"# A page\n\n{text}")
    command = [sys.executable, "-m", "sphinx", "-qW", "--keep-going", "-c", "docs"]
    return folder / "html", subprocess.run(
        [*command, folder / "source", folder / "html"],
        cwd=ROOT,
        env=os.environ | {"PAGES": " ".join(pages)},
        capture_output=True,
        text=True,
    )


def test_a_sound_page_shows_its_outputs_and_nothing_else(small_manual):
    folder, run = small_manual
    assert "sound.md" not in run.stderr
    page = (folder / "sound.html").read_text("utf-8")
    text = re.sub("<[^>]*>", "", page[page.index("<article") : page.index("</article")])
    for shown in ("42", "DataWarning: a doubt", "InputError: The mean of a Beta is 2"):
        assert shown in text
    assert "Line2D" not in text
    assert page.count('src="_images/') == 1


@pytest.mark.parametrize("name", FAULTY)
def test_a_faulty_page_fails_the_build(small_manual, name):
    _, run = small_manual
    assert run.returncode == 1
    findings = "\n".join(line for line in run.stderr.splitlines() if f"{name}.md" in line)
    for fact in FAULTY[name][1]:
        assert fact in findings


def test_stored_outputs_are_dropped_when_the_package_changes(tmp_path, monkeypatch):
    pytest.importorskip("myst_nb")
    monkeypatch.syspath_prepend(ROOT / "docs")
    from _manual.pages import fingerprint

    monkeypatch.setattr("hesimstats.__path__", [str(tmp_path)])
    (tmp_path / "walker.so").write_bytes(b"old")
    before = fingerprint()
    assert fingerprint() == before
    (tmp_path / "walker.so").write_bytes(b"new")
    assert fingerprint() != before


def test_the_readme_has_only_the_snippets_that_the_front_page_runs():
    snippets = SNIPPET.findall((ROOT / "README.md").read_text("utf-8"))
    assert snippets
    assert snippets == SNIPPET.findall((ROOT / "docs" / "index.md").read_text("utf-8"))
