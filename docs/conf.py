"""How Sphinx builds the site: `make docs`.

The pages are plain Markdown, so that they read well as files. What only a site needs is appended
here as they are read: the navigation, and the references that come from the source.
"""

import re

from cpce_flow import __version__

project = "cpce-flow"
author = "The cpce-flow developers"
copyright = author
release = __version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_click"]
myst_heading_anchors = 4
default_role = "literal"  # Docstrings put code between single backticks.
autodoc_typehints = "none"  # They give the types in words, with shapes.
napoleon_use_ivar = True
napoleon_use_rtype = False
python_maximum_signature_line_length = 100
toc_object_entries_show_parents = "hide"
smartquotes = False  # They would turn --flag into a dash.

html_theme = "furo"
html_title = f"{project} {release}"
html_copy_source = False

GENERATED = {
    "reference/commands": """
.. click:: cpce_flow.cli:main
   :prog: cpce
   :nested: full
""",
    "reference/python": """
.. autoclass:: cpce_flow.ConformalPCE
   :members: fit, predict, gradient, predict_interval, describe, propagate, suggest, optimize,
      infer, save, export, load
   :member-order: bysource

.. autofunction:: cpce_flow.run_campaign

.. autofunction:: cpce_flow.run_study

.. autofunction:: cpce_flow.open_study
""",
}


def navigation(index):
    """A part of the sidebar for each section of the index, with the pages that it lists."""
    for section in index.split("\n## ")[1:]:
        if pages := re.findall(r"^[|-] \[.*?\]\((.*?)\.md\)", section, re.MULTILINE):
            caption = section.partition("\n")[0]
            yield "\n".join(["```{toctree}", ":hidden:", f":caption: {caption}", *pages, "```"])


def complete(app, name, source):
    if name == "index":
        source[0] = "\n\n".join([source[0], *navigation(source[0])])
    elif name in GENERATED:
        source[0] += f"\n```{{eval-rst}}{GENERATED[name]}```\n"


def setup(app):
    app.connect("source-read", complete)
