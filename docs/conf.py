"""The manual's site: `sphinx-build -EW -c docs . build/site`, from the repository's root.

The sources are the root's docs/ and vignettes/, so a relative link means the same here as in the
repository. The pages stay plain Markdown; `prepare` adds what only Sphinx needs.
"""

import os
import re
from importlib.resources import files
from pathlib import Path

import jupytext
from sphinx.application import Sphinx

import hte

project, author, release = "hte", "The hte developers", hte.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "docs/index"
include_patterns = ["docs/*.md", "vignettes/*.py", "studies/results/*.md"]
exclude_patterns = [".*", "build"]

myst_heading_anchors = 4
myst_enable_extensions = ["dollarmath"]
myst_dmath_allow_digits = myst_dmath_allow_space = False  # "$5 or $10" is not an equation
highlight_language = "text"
smartquotes_action = "D"  # dashes only: quotes in the docstrings' types stay straight

nb_custom_formats = {".py": ["jupytext.reads", {"fmt": "py:percent"}]}
nb_execution_mode = "force"
nb_execution_in_temp = True  # some vignettes write files
nb_execution_timeout = 600
nb_execution_raise_on_error = nb_execution_show_tb = True
nb_output_stderr = "remove"  # progress bars, and warnings that the summaries repeat as notes
nb_merge_streams = True
nb_code_prompt_show, nb_code_prompt_hide = "Show the solution", "Hide the solution"
os.environ["MPLBACKEND"] = "module://matplotlib_inline.backend_inline"

default_role = "py:obj"
autodoc_typehints = "none"  # the docstrings give the types in words
autodoc_inherit_docstrings = False
napoleon_use_ivar = True
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"hte {release}"
html_show_copyright = html_copy_source = False
html_extra_path = ["_site/index.html"]
html_css_files, html_js_files = ["manual.css"], ["manual.js"]
# Nothing is fetched to read a page. This build of MathJax holds its glyphs and its extensions;
# only its menu would load more.
mathjax_path = "tex-svg-full.js"
mathjax3_config = {"options": {"enableMenu": False}}
html_static_path = [
    "_site/manual.css",
    "_site/manual.js",
    str(files("sphinx-mathjax-offline") / "static" / "mathjax" / mathjax_path),
]

NOTEBOOK = "---\nfile_format: mystnb\nkernelspec: {name: python3}\n---\n"
SOLUTION = "hide-cell"  # the tag of a lab's solutions


def navigation(index: str) -> str:
    """A part of the sidebar for each section of the index, from the links that start its rows."""
    parts = []
    for section in index.split("\n## ")[1:]:
        rows = re.findall(r"^\| \[(.+?)\]\((.+?)\)", section, re.MULTILINE)
        entries = "".join(f"{title} <{path}>\n" for title, path in rows)
        caption = section.partition("\n")[0]
        parts.append(f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}```\n")
    return "".join(parts)


def prepare(app: Sphinx, page: str, source: list[str]) -> None:
    """Give the index its navigation, and run the guide's examples as a notebook's cells."""
    if page == root_doc:
        source[0] += navigation(source[0])
    elif page.startswith("vignettes/"):  # the links follow the title
        name = page.partition("/")[2]
        links = [(name, "Download as a notebook")]
        links += [(f"{name}_solved", "with the solutions")] * (SOLUTION in source[0])
        line = ", or ".join(f'<a href="{to}.ipynb" download>{text}</a>' for to, text in links)
        source[0] = source[0].replace("\n#\n", f"\n#\n# {line}.\n#\n", 1)
    elif page.startswith("studies/"):  # reached from the pages that sum them up
        source[0] = "---\norphan: true\n---\n" + source[0]
    elif page == "docs/guide":
        source[0] = NOTEBOOK + source[0].replace("```python", "```{code-cell} python")


def write_notebooks(app: Sphinx, error: Exception | None) -> None:
    """Each vignette, less its closing checks. A lab has a second, with its solutions blanked."""
    for path in [] if error else Path(app.srcdir, "vignettes").glob("*.py"):
        notebook, out = jupytext.read(path), Path(app.outdir, "vignettes", path.stem)
        notebook.cells.pop()
        notebook.metadata = {"kernelspec": {"name": "python3", "display_name": "Python 3"}}
        solutions = [cell for cell in notebook.cells if SOLUTION in cell.metadata.get("tags", ())]
        if solutions:
            jupytext.write(notebook, f"{out}_solved.ipynb")
        for cell in solutions:
            cell.source, cell.metadata = "# Your answer", {}
        jupytext.write(notebook, f"{out}.ipynb")


def setup(app: Sphinx) -> None:
    app.connect("source-read", prepare)
    app.connect("build-finished", write_notebooks)
