"""The manual as a site. The README has the command that builds it."""

import pathlib
import sys

import optjax

sys.path.insert(0, str(pathlib.Path(__file__).parent / "_sphinx"))

project, release, copyright = "optjax", optjax.__version__, "the optjax authors"
extensions = [
    *("myst_nb", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon", "sphinx_copybutton"),
    *("cross_links", "docstrings", "formulas", "gallery", "solver_table"),
]
exclude_patterns = ["_sphinx"]
templates_path = ["_sphinx/templates"]
default_role = "literal"  # as in Markdown

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # they are stored with their pictures, and the tests run them

add_module_names = False
autodoc_inherit_docstrings = False
autodoc_member_order = "bysource"
autodoc_typehints, autodoc_use_type_comments = "none", False
autosummary_ignore_module_all = False
napoleon_use_ivar, napoleon_use_rtype, napoleon_attr_annotations = True, False, False
toc_object_entries_show_parents = "hide"

html_theme, html_title = "furo", "optjax"
html_static_path, html_css_files = ["_sphinx/static"], ["optjax.css"]
html_math_renderer = "mathml"
html_copy_source = False
copybutton_prompt_text, copybutton_prompt_is_regexp = r">>> |\.\.\. ", True
