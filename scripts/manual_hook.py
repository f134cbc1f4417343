"""An MkDocs hook. The README becomes the manual's first page, and the files that pages link to are copied in."""

import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]


def on_files(files: Files, config: Any) -> Files:
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    index = re.sub(r"\]\((?!docs/|https?:|#)", "](../", readme).replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=index))
    pages = "".join(page.content_string for page in files.documentation_pages())
    for target in set(re.findall(r"\]\(\.\./([^)#]+)", pages)):
        if (ROOT / target).is_file():
            files.append(File.generated(config, target, abs_src_path=str(ROOT / target)))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    return markdown.replace("](../", "](")
