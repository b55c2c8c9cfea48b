"""Sphinx's settings. From the repository's root, this builds the site in ``build/site``:

    sphinx-build -W -c vignettes . build/site

The root is the source folder, so that one relative link works on the site and on a code host.
"""

import shutil
from pathlib import Path

import pandas as pd

import nlqmm

NAVIGATION = {
    "First steps": ["getting-started", "model-building", "coming-from-r"],
    "Worked analyses": [
        "soybean",
        "dose-response",
        "growth",
        "sitar",
        "concentration",
        "drug-effect",
        "indomethacin",
    ],
    "How to fit a model": ["curves", "effects", "scatter", "doses", "equations", "responses"],
    "How to use a fit": [
        "checking",
        "treatments",
        "inference",
        "forecasts",
        "reporting",
        "troubleshooting",
    ],
    "Reference": ["formulas", "api", "../datasets/README"],
    "Methods and evidence": ["methods", "accuracy", "performance", "simulation"],
    "Project": ["contributing", "../CHANGELOG"],
}

project = "nlqmm"
copyright = "The nlqmm developers"
release = nlqmm.__version__

extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.mathjax",
    "sphinx-mathjax-offline",
]
numpydoc_show_inherited_class_members = {"nlqmm.Table": False}
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "datasets/README.md", "vignettes/**"]
exclude_patterns = [".*", "build"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
smartquotes = False

# In a docstring, `name` is a link, and one that leads nowhere is a warning.
default_role = "py:obj"
nitpicky = True
add_module_names = False
autodoc_typehints = "none"
autodoc_default_options = {"members": True, "inherited-members": "BaseException"}
numpydoc_attributes_as_param_list = False
numpydoc_class_members_toctree = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"nlqmm {release}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_copy_source = False


def add_navigation(app, page, source):
    """Give the README the site's table of contents, which a code host would show as code."""
    if page == root_doc:
        for caption, names in NAVIGATION.items():
            entries = "\n".join(f"vignettes/{name}" for name in names)
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}\n```\n"


def hide_constructor(app, what, name, member, options, signature, returns):
    """Users make no class but Control themselves."""
    return ("", None) if what == "class" and member is not nlqmm.Control else None


def skip_pandas(app, what, name, member, skip, options):
    """Leave out what a table inherits from pandas, which has a manual of its own."""
    own = getattr(member, "__func__", member)  # a class method is bound anew each time
    pandas = getattr(pd.DataFrame, name, None)
    return True if own is not None and own is getattr(pandas, "__func__", pandas) else None


def add_index(app, error):
    if error is None and app.builder.format == "html":
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.connect("source-read", add_navigation)
    app.connect("autodoc-process-signature", hide_constructor, priority=400)
    app.connect("autodoc-skip-member", skip_pandas)
    app.connect("build-finished", add_index)
