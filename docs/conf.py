"""The manual as a site: `./run sphinx-build -W docs docs/_build`. Neither the build nor the pages need a network."""

import inspect
import re
import shutil
import sys
from pathlib import Path

import dedalus_etdms

ROOT = Path(__file__).parents[1]
#: Pages whose text is in a file at the root, where a visitor to the repository looks for it.
FROM_THE_ROOT = {"index": "README.md", "contributing": "CONTRIBUTING.md", "changelog": "CHANGELOG.md"}

project, release = "dedalus_etdms", dedalus_etdms.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]
exclude_patterns = ["_build"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

default_role = "literal"
add_module_names = False
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True

html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False
html_static_path = ["_static"]
html_css_files = ["manual.css"]
mathjax_path = "tex-svg.js"


def include_root_file(app, name, source):
    if name not in FROM_THE_ROOT:
        return
    text = (ROOT / FROM_THE_ROOT[name]).read_text(encoding="utf-8")
    app.env.note_dependency(ROOT / FROM_THE_ROOT[name])
    text = text.replace("](docs/", "](").replace("](CITATION", "](../CITATION")
    for page, file in FROM_THE_ROOT.items():
        text = text.replace(f"]({file}", f"]({page}.md")
    source[0] = text + "\n" + "\n\n".join(re.findall(r"```\{toctree\}.*?```", source[0], re.DOTALL))


def skip_private_members(app, what, name, member, skip, options):
    """Of the members of a class, only those that show an example are public."""
    return skip or "Examples\n" not in (inspect.getdoc(member) or "")


def escape_bars(app, what, name, member, options, lines):
    """In the docstrings |u| is a size, where reStructuredText would see a substitution."""
    in_example = False
    for index, line in enumerate(lines):
        in_example = line.lstrip().startswith(">>>") or (in_example and bool(line.strip()))
        if not in_example:
            lines[index] = re.sub(r"(`[^`]*`)|\|", lambda match: match[1] or r"\|", line)


def copy_mathjax(app, error):
    """The environment's own copy, of which this one file is enough."""
    if not error and app.builder.format == "html":
        shutil.copy(Path(sys.prefix, "lib/mathjax/es5", mathjax_path), app.outdir / "_static")


def setup(app):
    app.connect("source-read", include_root_file)
    app.connect("autodoc-skip-member", skip_private_members)
    app.connect("autodoc-process-docstring", escape_bars)
    app.connect("build-finished", copy_mathjax)
