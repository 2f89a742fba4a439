"""A MkDocs hook that shows the cells of docs/tutorial.ipynb as a page, without running them."""

import json
import re
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

_NOTEBOOK, _PAGE = "tutorial.ipynb", "tutorial.md"
_DOWNLOAD = (
    "This page shows a Jupyter notebook without its outputs. To run it and see the plots, "
    f"[download the notebook]({_NOTEBOOK}){{ download }}."
)


def _cell_text(cell: dict[str, Any]) -> str:
    source = "".join(cell["source"]).strip()
    return f"```python\n{source}\n```" if cell["cell_type"] == "code" else source


def on_files(files: Files, config: MkDocsConfig) -> Files:
    notebook = json.loads((Path(config.docs_dir) / _NOTEBOOK).read_bytes())
    title, _, text = "\n\n".join(map(_cell_text, notebook["cells"])).partition("\n\n")
    content = "\n\n".join([title, _DOWNLOAD, text])
    files.append(File.generated(config, _PAGE, content=content))
    return files


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    """In the repository the pages link to the notebook. On the site they link to its page."""
    if page.file.src_uri == _PAGE:
        return markdown
    return re.sub(rf"\]\({re.escape(_NOTEBOOK)}(?=[)#])", f"]({_PAGE}", markdown)
