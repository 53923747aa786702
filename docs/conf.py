"""The manual as a site: `sphinx-build -W docs site`, with the [docs] extra."""

import re
from importlib.metadata import version as installed_version

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml

project = "degenopt"
release = installed_version(project)
html_title = f"{project} {release}"
html_theme = "furo"
html_show_copyright = False
html_math_renderer = "mathml"

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

default_role = "py:obj"  # so that a `name` in a docstring links to its entry
autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_use_param = False
toc_object_entries_show_parents = "hide"

FORMULA_STYLE = "overflow: auto hidden; padding: 0.5em 0"
API_PAGES = ["api/degenopt", "api/protocols", "api/testing", "api/plots", "api/components"]


def add_navigation(app, page, source):
    """The sidebar follows the index's own lists, so that the page stays plain Markdown."""
    if page != "index":
        return
    sections = {}
    for section in source[0].split("\n## ")[1:]:
        caption, text = section.split("\n", 1)
        sections[caption] = re.findall(r"\]\(([\w-]+)\.md\)", text)
    for caption, pages in (sections | {"API": API_PAGES}).items():
        lines = ["", "```{toctree}", ":hidden:", f":caption: {caption}", *pages, "```", ""]
        source[0] += "\n".join(lines)


def escape_plain_text(app, kind, name, thing, options, lines):
    """In a docstring |x| is a magnitude, and `Problem`s a plural. Neither is markup."""
    lines[:] = [re.sub(r"(?<=\w`)(?=s\b)", r"\\ ", it).replace("|", r"\|") for it in lines]


def shorten_signature(app, kind, name, thing, options, signature, returned):
    """A protocol has no constructor of its own; and a default method is too long to print."""
    if kind == "class" and getattr(thing, "_is_protocol", False):
        return "", None
    return signature and re.sub(r"=Method\(.*?summary=''\)", "=Method()", signature), returned


def write_mathml(translator, node):
    """Browsers render MathML themselves, so the site needs no script from elsewhere."""
    is_displayed = isinstance(node, nodes.math_block)
    formula = tex2mathml(node.astext(), as_block=is_displayed)
    translator.body.append(
        f'<div style="{FORMULA_STYLE}">{formula}</div>' if is_displayed else formula
    )
    raise nodes.SkipNode


def setup(app):
    app.connect("source-read", add_navigation)
    app.connect("autodoc-process-docstring", escape_plain_text)
    app.connect("autodoc-process-signature", shorten_signature)
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
