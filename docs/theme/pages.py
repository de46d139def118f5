"""A MkDocs hook that adds the pages whose sources lie outside docs/.

They are the README, the guide for contributors, the notebooks with their committed output, and the
reference from the docstrings. Links are written for the repository, and are redirected here.
"""

import inspect
import json
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

import qtreg

ROOT = Path(__file__).resolve().parents[2]

# A search should lead to the page that explains a thing before it leads to a docstring.
_AFTER_THE_MANUAL = "---\nsearch:\n  boost: 0.2\n---\n\n"

# These classes are private, so each stands under a heading that says where it comes from. A member
# is not repeated under a class that inherits it.
_RESULTS = {
    "All results with estimates": "Results",
    "Results of the linear models": "LinearResults",
    "Results of the models for compliers": "ComplierResults",
    "Results with two distributions": "PotentialResults",
    "Results of QuantReg": "QuantRegResults",
    "Results of IVQR": "IVQRResults",
    "Results of LocationScaleQR": "LocationScaleResults",
    "Results of LocalQTE": "LocalQTEResults",
    "Results of LATE": "LATEResults",
    "Results of PlugInIVQR": "PlugInIVQRResults",
    "Conditional effects of PlugInIVQR": "PlugInConditionalResults",
    "Results of MisclassifiedIVQR": "MisclassifiedResults",
    "The reduced form": "ReducedFormResults",
    "A placebo": "Placebo",
    "A prediction": "Prediction",
    "Contrasts": "ContrastTest",
    "A confidence region": "ConfidenceRegion",
}


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the generated pages."""
    pages = {
        "index.md": _read("README.md"),
        "CONTRIBUTING.md": _read("CONTRIBUTING.md"),
        "LICENSE.txt": _read("LICENSE"),
        **_reference_pages(),
    }
    for path in ROOT.glob("notebooks/*.ipynb"):
        cells = json.loads(path.read_text("utf-8"))["cells"]
        pages[f"notebooks/{path.stem}.md"] = "\n\n".join(_notebook_blocks(cells))
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    """Point the repository's links at the site's pages."""
    first_notebook = min(ROOT.glob("notebooks/*.ipynb")).name
    markdown = markdown.replace("](notebooks)", f"](notebooks/{first_notebook})")
    markdown = markdown.replace("](LICENSE)", "](LICENSE.txt)")
    markdown = markdown.replace("](docs/", "](").replace("](../docs/", "](../")
    if "/" not in page.file.src_uri:
        markdown = markdown.replace("](../README.md", "](index.md").replace("](../", "](")
    return markdown.replace(".ipynb)", ".md)")


def on_page_content(html: str, **_: Any) -> str:
    """Drop the backslash that GitHub needs before a bar in a table's code."""
    return re.sub(r"<td>.*?</td>", lambda cell: cell[0].replace("\\|", "|"), html)


def _read(name: str) -> str:
    return (ROOT / name).read_text("utf-8")


def _notebook_blocks(cells: list[dict[str, Any]]) -> Iterator[str]:
    for cell in cells:
        source = "".join(cell["source"])
        if cell["cell_type"] == "markdown":
            yield source
        else:
            yield f"```python\n{source}\n```"
            yield from map(_output_block, cell["outputs"])


def _output_block(output: dict[str, Any]) -> str:
    data = {kind: "".join(lines) for kind, lines in output.get("data", {}).items()}
    if "image/png" in data:
        image = data["image/png"].strip()
        return f'<img alt="The figure that this code draws" src="data:image/png;base64,{image}">'
    if "text/html" in data:
        return f'<div class="output">{data["text/html"]}</div>'
    text = data.get("text/plain") or "".join(output["text"])
    style = "stderr" if output.get("name") == "stderr" else "stdout"
    return f"```{{.text .{style} .no-copy}}\n{text.rstrip()}\n```"


def _reference_pages() -> dict[str, str]:
    """Return the pages of docstrings. They show the members that api.md makes public."""
    public = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`]*)`", _read("docs/api.md")))))
    pages = {
        "models": ["# Models"],
        "results": ["# Results", "The [list of public names](../api.md#results) has an overview."],
        "functions": ["# Functions and first steps"],
        "errors": ["# Errors and warnings"],
    }
    for module in (qtreg, qtreg.datasets, qtreg.smoothers):
        for name in module.__all__:
            value = getattr(module, name)
            if not callable(value):
                continue
            page = "models" if hasattr(value, "from_formula") else "functions"
            members = public & set(dir(value))
            if isinstance(value, type) and issubclass(value, Exception):
                page = "errors"
            if page == "errors" or module is qtreg.smoothers:
                members = set()
            heading = name if page != "functions" else f"{module.__name__}.{name}"
            pages[page].append(_entry(value, heading, members))
    shown: list[type] = []
    classes = _classes()
    for heading, name in _RESULTS.items():
        results = classes[name]
        parents = [each for each in shown if issubclass(results, each)]
        members = {
            member
            for member in public & set(dir(results))
            if not any(getattr(each, member, None) is getattr(results, member) for each in parents)
        }
        pages["results"] += [f"## {heading}", _entry(results, None, members)]
        shown.append(results)
    return {
        f"reference/{name}.md": _AFTER_THE_MANUAL + "\n\n".join(blocks)
        for name, blocks in pages.items()
    }


def _classes() -> dict[str, type]:
    """Return the classes that importing the package defines. No two of them share a name."""
    modules = [module for name, module in sys.modules.items() if name.startswith("qtreg.")]
    return {
        name: value
        for module in modules
        for name, value in inspect.getmembers(module, inspect.isclass)
        if value.__module__ == module.__name__
    }


def _entry(value: Any, heading: str | None, members: set[str]) -> str:
    """Return the instruction to mkdocstrings. Without a heading, only the members are shown."""
    names = sorted(members) or False
    options: dict[str, Any] = {"members": names, "inherited_members": names}
    if heading is None:
        options |= {
            "heading_level": 3,
            "merge_init_into_class": False,
            "show_root_heading": False,
            "show_root_toc_entry": False,
        }
    else:
        options |= {"heading": heading, "toc_label": heading}
    return f"::: {value.__module__}.{value.__name__}\n    options: {json.dumps(options)}"
