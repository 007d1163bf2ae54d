"""Sphinx's settings. The source is the repository's root, so that the pages' links also work on GitHub."""

import re
import textwrap

from sphinx.application import Sphinx

import jaxcar

project, release = "jaxcar", jaxcar.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "docs/**", "notebooks/*.ipynb"]
exclude_patterns = [".*", "build", "**/.ipynb_checkpoints"]
html_theme, html_title = "furo", f"jaxcar {release}"
html_copy_source = html_show_copyright = False

myst_heading_anchors = 4
nb_execution_mode = "off"  # notebooks/run.py runs them
default_role = "code"
autodoc_typehints = "none"
autodoc_default_options = {"members": True, "undoc-members": True}
autodoc_preserve_defaults = True

_GROUPS = {"Guides": ("docs/tutorial", "docs/how-to/"), "Notebooks": ("notebooks/",), "Reference": ("docs/",)}


def add_contents(app: Sphinx, name: str, source: list[str]) -> None:
    """The sidebar follows the README's tables, so a page that they lack is a warning."""
    if name != root_doc:
        return
    rows = "\n".join(line for line in source[0].splitlines() if line.startswith("|"))
    pages = list(dict.fromkeys(re.findall(r"\]\(([\w/-]+)\.(?:md|ipynb)\)", rows)))
    for caption, starts in _GROUPS.items():
        chosen = [page for page in pages if page.startswith(starts)]
        pages = [page for page in pages if page not in chosen]
        source[0] += "\n".join(["", "```{toctree}", ":hidden:", f":caption: {caption}", *chosen, "```", ""])


def examples_as_code(app: Sphinx, what: str, name: str, thing: object, options: object, lines: list[str]) -> None:
    """Under "Example:", a docstring has plain Python."""

    def marked(found: re.Match[str]) -> str:
        code = textwrap.dedent(found[1])
        return f"Example:\n    .. code-block:: python\n\n{textwrap.indent(code, 8 * ' ')}"

    lines[:] = re.sub(r"(?m)^Examples?:\n((?:    .*\n|\n)+)", marked, "\n".join(lines) + "\n").split("\n")


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_contents)
    app.connect("autodoc-process-docstring", examples_as_code, priority=400)  # before Napoleon
