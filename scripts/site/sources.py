"""A MkDocs hook that gives each source file that the manual links to a page of its own.

A link such as `../examples/tolls.py` works in a clone, but the file lies outside the site.
"""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page

# Only the pages at the top of docs/ link to sources.
_LINK = re.compile(r"\]\(\.\./([\w./-]+\.(?:py|yaml))\)")
_PAGE = """---
search:
  exclude: true
---

# `{path}`

````{language}
{text}````
"""


def on_files(files: Files, config: MkDocsConfig) -> Files:
    root = Path(config.docs_dir).parent
    linked = {path for page in files.documentation_pages() for path in _LINK.findall(page.content_string)}
    for path in sorted(linked):
        source = root / path
        content = _PAGE.format(path=path, language=source.suffix.lstrip("."), text=source.read_text(encoding="utf-8"))
        files.append(File.generated(config, f"source/{path}.md", content=content, inclusion=InclusionLevel.NOT_IN_NAV))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    if page.file.src_uri.startswith("source/"):
        return markdown
    return _LINK.sub(r"](source/\1.md)", markdown)
