"""The Sphinx site: `make docs`."""

import csaga

project, release = "csaga", csaga.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]
html_theme, html_title = "furo", f"csaga {release}"
html_show_copyright = False
html_static_path = html_css_files = ["site.css"]
default_role = "py:obj"
myst_heading_anchors = 3
highlight_language = "none"
smartquotes = False  # an option's value must survive being pasted

autodoc_typehints = "none"
autodoc_member_order = "groupwise"
numpydoc_show_class_members = False
numpydoc_class_members_toctree = False
_SCIKIT_LEARNS = ("sklearn.", "abc")


def _is_inherited(app, what, name, member, skip, options):
    """scikit-learn documents its own methods, with links that only its site can resolve."""
    module = getattr(member, "__module__", None) or ""
    return skip or name.endswith("_request") or module.startswith(_SCIKIT_LEARNS) or None


def setup(app):
    app.connect("autodoc-skip-member", _is_inherited)
