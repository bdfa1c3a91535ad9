"""Builds the manual's site from its Markdown pages, the notebooks and the docstrings."""

import doctest
import re

import nlogit_sm as nl

project = "nlogit_sm"
release = nl.__version__

extensions = [
    "matplotlib.sphinxext.plot_directive",
    "myst_nb",
    "numpydoc",
    "sphinx-mathjax-offline",
    "sphinx.ext.autodoc",
    "sphinx.ext.mathjax",
]
exclude_patterns = ["**/.ipynb_checkpoints"]

html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False
html_static_path = ["_static"]
html_css_files = ["manual.css"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
# The tests run the notebooks, so the site shows the output that they store.
nb_execution_mode = "off"

add_module_names = False
autodoc_member_order = "groupwise"
autodoc_typehints = "none"
default_role = "py:obj"
numpydoc_show_class_members = False
smartquotes = False  # they would curl the quotes of options such as "RU2"
toc_object_entries_show_parents = "hide"

plot_formats = [("png", 110)]
plot_html_show_formats = False
plot_html_show_source_link = False


def draw_example(app, what, name, documented, options, lines):
    """Show each plot under its example."""
    if what == "function" and name.startswith("nlogit_sm.plots."):
        code = doctest.script_from_examples(nl.plots.__doc__ + documented.__doc__)
        lines += ["", ".. plot::", "", *(f"   {line}" for line in code.splitlines()), ""]


def link_return_type(app, what, name, documented, options, lines):
    """Link to the classes of api/returned.rst, which live in private modules."""
    page = (app.srcdir / "api" / "returned.rst").read_text(encoding="utf-8")
    paths = {path.rpartition(".")[2]: path for path in re.findall(r"autoclass:: (\S+)", page)}
    for i, line in enumerate(lines):
        if (word := line.strip()) in paths:
            lines[i] = line.replace(word, f":class:`~{paths[word]}`")


def hide_private_constructor(app, what, name, documented, options, signature, returns):
    """Users receive these objects, and never make them."""
    if what == "class" and ("._" in name or documented is nl.ChoiceResults):
        return "", None
    return None


def setup(app):
    # After numpydoc, which would take the plot for a part of the last section.
    app.connect("autodoc-process-docstring", draw_example, priority=600)
    app.connect("autodoc-process-docstring", link_return_type, priority=600)
    app.connect("autodoc-process-signature", hide_private_constructor, priority=400)
