"""Make a page for each script in examples/, and a grid of their first pictures.

A script's docstring starts with "Title: one line.", and its other paragraphs introduce the page.
"""

import ast
from pathlib import Path
from typing import NamedTuple

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment

from _manual.kernel import EXAMPLES

PAGE = """\
# {title}

{line}
{introduction}

Run it with `python examples/{name}.py`, or {{download}}`download it <../../examples/{name}.py>`.

## What it draws and prints

```python hidden
from _manual.kernel import run_example

run_example("{name}")
```

## The script

```{{literalinclude}} ../../examples/{name}.py
:lines: {first_line}-
```
"""
CARD = """\
````{{container}} card
![]({picture})

[{title}](gallery/{name}.md)

{line}
````
"""


class Example(NamedTuple):
    name: str
    title: str
    line: str
    introduction: str
    first_line: int  # Of the code, after the docstring.


def examples() -> list[Example]:
    """Return the examples, shortest first."""
    found = []
    for script in sorted(EXAMPLES.glob("*.py"), key=lambda path: (path.stat().st_size, path.name)):
        module = ast.parse(script.read_text("utf-8"))
        heading, _, introduction = (ast.get_docstring(module) or "").partition("\n")
        title, _, line = heading.partition(": ")
        if not line:
            raise ValueError(f'The docstring of {script.name} must start with "Title: one line."')
        line = line[0].upper() + line[1:]
        found.append(Example(script.stem, title, line, introduction, module.body[1].lineno))
    return found


def write_pages(app: Sphinx) -> None:
    folder = Path(app.srcdir, "gallery")
    folder.mkdir(exist_ok=True)
    pages = {folder / f"{each.name}.md": PAGE.format(**each._asdict()) for each in examples()}
    for page in set(folder.glob("*.md")) - set(pages):
        page.unlink()
    for page, text in pages.items():
        page.write_text(text, "utf-8")


def read_the_grid_last(app: Sphinx, env: BuildEnvironment, names: list[str]) -> None:
    """Put the grid after the examples, whose pictures it needs."""
    names.sort(key=lambda name: name == "gallery")


def keep_first_picture(app: Sphinx, page: nodes.document) -> None:
    picture = page.next_node(nodes.image)
    if picture is not None:
        app.env.metadata[app.env.docname]["picture"] = "/" + picture["uri"]


def add_the_grid(app: Sphinx, name: str, source: list[str]) -> None:
    if name != "gallery":
        return
    cards, entries = "", ""
    for example in examples():
        page = f"gallery/{example.name}"
        entries += f"{page}\n"
        if picture := app.env.metadata[page].get("picture"):
            cards += CARD.format(picture=f"<{picture}>", **example._asdict())
    if cards:
        source[0] += f"\n`````{{container}} gallery\n{cards}`````\n"
    source[0] += f"\n```{{toctree}}\n:hidden:\n\n{entries}```\n"


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", write_pages)
    app.connect("env-before-read-docs", read_the_grid_last)
    app.connect("doctree-read", keep_first_picture, priority=900)  # Once Sphinx has found the file.
    app.connect("source-read", add_the_grid)
