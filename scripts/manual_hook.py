"""An MkDocs hook. The README and the changelog become pages, and the files that pages link to are copied in."""

import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
_PAGES = {"README.md": "index.md", "CHANGELOG.md": "CHANGELOG.md"}


def on_files(files: Files, config: Any) -> Files:
    for source, name in _PAGES.items():
        text = (ROOT / source).read_text(encoding="utf-8")
        page = re.sub(r"\]\((?!docs/|https?:|#)", "](../", text).replace("](docs/", "](")
        files.append(File.generated(config, name, content=page))
    pages = "".join(page.content_string for page in files.documentation_pages())
    for target in set(re.findall(r"\]\(\.\./([^)#]+)", pages)):
        if (ROOT / target).is_file() and target not in _PAGES:
            files.append(File.generated(config, target, abs_src_path=str(ROOT / target)))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    return markdown.replace("](../", "](")
