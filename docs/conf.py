"""Sphinx's settings for `make docs`."""

import inspect
from typing import Any

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml
from sphinx.application import Sphinx

import delaypower

project = "delaypower"
release = delaypower.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

html_theme = "furo"
html_title = f"{project} {release}"
html_math_renderer = "mathml"
html_show_copyright = False
html_static_path = ["static"]
html_css_files = ["site.css"]

smartquotes_action = "D"  # dashes alone: docstrings quote strings that users type
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

default_role = "literal"  # docstrings mark code with single backticks
add_module_names = False
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
napoleon_custom_sections = [
    ("Attributes", "params_style"),  # which allows several names on a line
    *("Observation", "Action", "Reward", "Start", "End", "Start and end", "Which part is whose", "Info"),
]

# The other methods of the public classes serve the package itself.
PUBLIC_METHODS = {"load", "save", "replace", "to_dict", "from_dict", "predict", "thresholds", "states"}


def skip_internal(app: Sphinx, parent: str, name: str, member: Any, skip: bool, options: Any) -> bool:
    is_listed = name in delaypower.__all__ or name in PUBLIC_METHODS
    return not is_listed if app.env.docname == "reference/api" else skip


def name_result(app: Sphinx, kind: str, name: str, member: Any, options: Any, arguments: str, _: Any) -> Any:
    """Arguments' types are long unions, which the docstrings put in words. A result's is a useful link."""
    result = inspect.signature(member).return_annotation if kind == "function" else None
    is_ours = getattr(result, "__module__", "").startswith(project)
    return (arguments, f"~{result.__module__}.{result.__name__}") if is_ours else None


def write_mathml(writer: Any, node: nodes.Element) -> None:
    """Browsers typeset MathML themselves, so the site needs no network."""
    is_block = isinstance(node, nodes.math_block)
    formula = tex2mathml(node.astext(), as_block=is_block)
    writer.body.append(f'<div class="math">{formula}</div>' if is_block else formula)
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
    app.connect("autodoc-skip-member", skip_internal)
    app.connect("autodoc-process-signature", name_result)
