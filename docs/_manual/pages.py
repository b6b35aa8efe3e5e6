"""Read a plain Markdown page as a notebook, and decide when it must run again."""

import hashlib
import math
import re
import shutil
from importlib.metadata import distributions
from pathlib import Path
from typing import Any

from docutils import nodes
from myst_nb.core.read import read_myst_markdown_notebook
from nbformat import NotebookNode
from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment

import hesimstats
from _manual.kernel import WIDTH

ROOT = Path(__file__).parents[2]
FENCE = re.compile(r"^```python\b *(.*)$", re.MULTILINE)
EXAMPLE = re.compile(r"(?<!\[)`examples/(\w+)\.py`")
# What may follow "```python", and the tag that it gives the cell.
TAGS = {"warns": "warns", "raises": "raises-exception", "hidden": "remove-input"}


def read(text: str) -> NotebookNode:
    """Return a page as a notebook, with a code cell for each Python fence."""
    text = EXAMPLE.sub(r"[\g<0>](/gallery/\1.md)", text)
    notebook = read_myst_markdown_notebook(FENCE.sub("```{code-cell}", text), add_source_map=True)
    snippets = [cell for cell in notebook.cells if cell.cell_type == "code"]
    for cell, words in zip(snippets, FENCE.findall(text), strict=True):
        cell.metadata["tags"] = [TAGS[word] for word in words.split()]
    notebook.metadata["kernelspec"] = {"name": "python3", "display_name": "", "language": "python"}
    if not snippets:
        notebook.metadata["mystnb"] = {"execution_mode": "off"}
    return notebook


def fingerprint() -> str:
    """Return a hash of all that a page's output depends on, but for its own snippets."""
    digest = hashlib.sha256()
    folders = [*map(Path, hesimstats.__path__), ROOT / "datasets", ROOT / "examples"]
    for folder in [*folders, Path(__file__).parent]:
        for path in sorted(folder.rglob("*")):
            if path.is_file() and "__pycache__" not in path.parts:
                digest.update(path.name.encode() + path.read_bytes())
    digest.update(str(sorted({f"{each.name} {each.version}" for each in distributions()})).encode())
    return digest.hexdigest()[:16]


def choose_cache(app: Sphinx, config: Any) -> None:
    """Keep outputs in a folder named by the fingerprint, and drop those of any other."""
    cache = Path(app.outdir).parent / "page-outputs" / fingerprint()
    for other in cache.parent.glob("*"):
        if other != cache:
            shutil.rmtree(other)
    config.nb_execution_cache_path = str(cache)


def read_every_page(app: Sphinx, env: BuildEnvironment, *changes: set[str]) -> list[str]:
    """Have Sphinx read unchanged pages too, or one that failed would pass at the next build."""
    return [name for name in env.found_docs if env.doc2path(name).suffix == ".md"]


def mark_wide_outputs(app: Sphinx, page: nodes.document) -> None:
    """Give each output that is wider than the code a class, by which manual.css makes it fit."""
    for block in page.findall(nodes.literal_block):
        width = max(map(len, block.astext().split("\n")))
        if "output" in block["classes"] and width > WIDTH:
            block["classes"].append(f"columns-{min(math.ceil(width / 15) * 15, 165)}")


def setup(app: Sphinx) -> None:
    app.connect("config-inited", choose_cache)
    app.connect("doctree-read", mark_wide_outputs)
    app.connect("env-get-outdated", read_every_page)
