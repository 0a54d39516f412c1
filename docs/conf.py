"""The manual's build settings."""

import sys
from pathlib import Path

import cqreg

sys.path.insert(0, str(Path(__file__).parent / "_ext"))

project = "cqreg"
author = "The cqreg developers"
release = cqreg.__version__

extensions = [
    "sphinx.ext.autodoc",
    "matplotlib.sphinxext.plot_directive",
    "numpydoc",
    "exercises",
    "mathml",
    "models",
    "results",
]
exclude_patterns = ["_build", "_ext", "conf.py"]
default_role = "py:obj"

add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
numpydoc_class_members_toctree = False
numpydoc_show_class_members = False
toc_object_entries = False

myst_enable_extensions = ["dollarmath"]

plot_formats = [("png", 110)]
plot_html_show_formats = False
plot_html_show_source_link = False
plot_include_source = True
plot_rcparams = {
    "axes.spines.right": False,
    "axes.spines.top": False,
    "figure.figsize": (6.4, 4.2),
    "savefig.bbox": "tight",
}
plot_apply_rcparams = True

html_theme = "alabaster"
html_title = "cqreg"
html_math_renderer = "mathml"
html_static_path = ["_static"]
html_show_copyright = False
html_show_sourcelink = False
html_sidebars = {"**": ["about.html", "searchfield.html", "navigation.html"]}
html_theme_options = {
    "description": "Quantile regression for censored outcomes and endogenous regressors",
    "page_width": "1160px",
    "sidebar_width": "250px",
    "body_max_width": "none",
    "code_font_size": "0.82em",
    "show_relbar_bottom": True,
}
