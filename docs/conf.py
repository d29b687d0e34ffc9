"""Settings for `make docs`. The site is built from the project's root, so that links work as they do in a clone."""

import re
from importlib import metadata

project = "voltshare"
release = metadata.version("voltshare")
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "docs/README.md", "docs/*/*.md", "docs/*/*.rst"]
myst_heading_anchors = 3
default_role = "code"
autodoc_typehints = "none"  # they name internal types; the docstrings say what to pass
autodoc_preserve_defaults = True
smartquotes = False  # quoted values are there to be copied
html_theme = "furo"
html_show_copyright = html_show_sourcelink = False


def add_contents(app, name, source):
    """Give the sidebar the sections and pages of the manual's table of contents."""
    if name != root_doc:
        return
    source[0] += "\n```{toctree}\n:hidden:\ndocs/README\n```"
    for section in (app.srcdir / "docs" / "README.md").read_text().split("\n## ")[1:]:
        pages = [f"docs/{page}" for page in re.findall(r"\(([\w/-]+)\.(?:md|rst)\)", section)]
        source[0] += "\n".join(["", "```{toctree}", ":hidden:", f":caption: {section.splitlines()[0]}", *pages, "```"])


def setup(app):
    app.connect("source-read", add_contents)
