"""The Sphinx site: `make docs`."""

from docutils import nodes
from latex2mathml.converter import convert

import csaga

project, release = "csaga", csaga.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]
html_theme, html_title = "furo", f"csaga {release}"
html_show_copyright = False
html_static_path = html_css_files = ["site.css"]
default_role = "py:obj"
myst_heading_anchors = 3
myst_enable_extensions, myst_fence_as_directive = ["dollarmath"], ["math"]  # the two forms that GitHub typesets
html_math_renderer = "mathml"  # browsers draw it themselves, so the site needs no network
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


def _typeset(writer, node):
    writer.body.append(convert(node.astext(), display="inline" if isinstance(node, nodes.math) else "block"))
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (_typeset, None), (_typeset, None))
    app.connect("autodoc-skip-member", _is_inherited)
