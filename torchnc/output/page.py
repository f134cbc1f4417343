"""The report as one HTML page, which needs no network and runs no script."""

import base64
import math
from collections.abc import Mapping
from typing import Any

import jinja2

from torchnc.core.sentences import renamed
from torchnc.output.contents import Contents
from torchnc.output.figures import pixels, prints_figures
from torchnc.results import captions


def page_bytes(contents: Contents, images: Mapping[str, bytes]) -> bytes:
    """`images` are PNG files by the stem of their exhibit."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("torchnc.output"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    names = contents.options.names
    environment.filters |= {
        "named": lambda column: names.get(column, column),
        "worded": lambda sentence: renamed(sentence, names),
        "method": lambda name: captions.capital(captions.method_name(name, names)),
        "capital": captions.capital,
        "figure": _figure,
    }
    page = environment.get_template("report.html").render(
        report=contents,
        options=contents.options,
        roles=contents.first.roles,
        method=contents.first.method,
        images={stem: base64.b64encode(image).decode() for stem, image in images.items()},
        widths={stem: pixels(image)[0] for stem, image in images.items()},
        forests=[stem for stem, panels in contents.further_exhibits.items() if prints_figures(panels, names)],
    )
    return page.encode()


def _figure(value: Any) -> str:
    """A number as it stands, or a level."""
    if not isinstance(value, float):
        return "" if value is None else str(value)
    return "–" if math.isnan(value) else format(value + 0.0, ",.10g" if abs(value) >= 1e4 else ".7g")
