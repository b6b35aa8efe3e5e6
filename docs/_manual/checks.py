"""Check what each page printed. A finding is a Sphinx warning, which fails the build."""

import re
import tempfile
from collections.abc import Iterator
from pathlib import Path

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util import logging

NUMBER = re.compile(r"-?\d+(?:,\d{3})*(?:\.\d+)?")
MACHINE_PATHS = str(Path(__file__).parents[2]), tempfile.gettempdir()
FEWEST_QUOTED = 10  # Figures in a lesson, so that the check cannot pass by finding none.

Findings = Iterator[tuple[nodes.Node, str]]


def is_snippet(node: nodes.Node) -> bool:
    return isinstance(node, nodes.container) and node.get("nb_element") == "cell_code"


def output(within: nodes.Element, kind: str = "output") -> str:
    """Return the text of the outputs of a kind, such as "stderr"."""
    blocks = within.findall(nodes.literal_block)
    return "\n".join(block.astext() for block in blocks if kind in block["classes"])


def check_snippets(page: nodes.document) -> Findings:
    for snippet in page.findall(is_snippet):
        tags = snippet["cell_metadata"]["tags"]
        for kind, tag, word in [
            ("stderr", "warns", "warns"),
            ("traceback", "raises-exception", "raises"),
        ]:
            shown = output(snippet, kind)
            if shown and tag not in tags:
                yield snippet, f"The snippet {word}, and is not marked so:\n{shown}"
            if tag in tags and not shown:
                yield snippet, f"The snippet is marked '{word}', but does not."
        printed = output(snippet, "stream") + output(snippet, "text_plain")
        for path in MACHINE_PATHS:
            if path + "/" in printed:
                yield snippet, f"The snippet prints a path on this machine, in {path}."
        if " at 0x" in printed or "<Axes" in printed:
            yield snippet, "The snippet prints an object that means nothing to a reader."


def check_example(page: nodes.document) -> Findings:
    (run,) = page.findall(is_snippet)
    if not NUMBER.search(output(run)):
        yield run, "The example prints no number."
    if re.search(r"\bnan\b", output(run)):
        yield run, "The example prints nan."
    if not any(run.findall(nodes.image)):
        yield run, "The example draws no picture."


def check_lesson(page: nodes.document) -> Findings:
    printed: set[str] = set()
    quoted = 0
    for node in page.findall(nodes.Element):
        if is_snippet(node):
            printed.update(NUMBER.findall(output(node)))
        elif isinstance(node, nodes.strong):
            quoted += 1
            if node.astext().replace("£", "").replace("−", "-") not in printed:
                yield node, f"The bold figure {node.astext()} is not printed above it."
    if quoted < FEWEST_QUOTED:
        yield page[0], f"The lesson has only {quoted} figures in bold."


def check_page(app: Sphinx, page: nodes.document) -> None:
    name = app.env.docname
    run = app.env.nb_metadata.get(name, {}).get("exec_data")
    if not run or not run["succeeded"]:
        return  # myst-nb has reported any failure.
    findings = list(check_snippets(page))
    if name.startswith("gallery/"):
        findings += check_example(page)
    if name.startswith("lessons/"):
        findings += check_lesson(page)
    for node, message in findings:
        logging.getLogger(__name__).warning(message, location=node)


def setup(app: Sphinx) -> None:
    app.connect("doctree-read", check_page)
