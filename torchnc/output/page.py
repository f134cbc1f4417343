"""The report as one HTML page, which needs no network and runs no script."""

import base64
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from torchnc.core.values import significant
from torchnc.output.contents import Contents
from torchnc.output.exhibits import Exhibit
from torchnc.output.tidy import json_text
from torchnc.results.curve import Curve
from torchnc.results.estimates import RISK_FLAG
from torchnc.results.plots import method_name
from torchnc.study.findings import p_words

MOST_DOSES = 12
"""The page shows no more doses than this in a table. The CSV has them all."""


@dataclass(frozen=True)
class Grid:
    """A table of text, whose first `labels` columns name its rows."""

    head: list[str]
    rows: list[list[str]]
    labels: int
    thinned: bool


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
        "figure": _figure,
        "minus": lambda text: text.replace("-", "−"),
        "significant": significant,
        "json": json_text,
        "p_words": p_words,
    }
    page = environment.get_template("report.html").render(
        report=contents,
        options=contents.options,
        roles=contents.first.roles,
        method=contents.first.method,
        grid_of=lambda exhibit: _grid(exhibit, names),
        images={stem: base64.b64encode(image).decode() for stem, image in images.items()},
    )
    return page.encode()


def _figure(value: Any) -> str:
    """A number as it stands, or a level."""
    if not isinstance(value, float):
        return "" if value is None else str(value)
    return "–" if math.isnan(value) else format(value + 0.0, ",.10g" if abs(value) >= 1e4 else ".7g")


def _grid(exhibit: Exhibit, names: Mapping[str, str]) -> Grid:
    """A row for each point. One curve has its interval and band; several have a column each."""
    curve, curves, decimals = exhibit.first, exhibit.curves, _decimals(exhibit.first)
    along, share = curve.points[curve.axis], f"{100 * curve.confidence:g}%"
    doses = along.unique()
    thinned = len(doses) > MOST_DOSES and along.dtype.kind in "iuf"
    if thinned:
        doses = doses[np.linspace(0, len(doses) - 1, MOST_DOSES).round().astype(int)]
    places = np.flatnonzero(along.isin(doses))
    found = [
        [_texts(row, decimals) for _, row in member.to_frame().iloc[places].iterrows()]
        for member in exhibit.members
    ]
    if isinstance(curves, Curve):
        head, values = ["Estimate", f"{share} interval", f"{share} band"], found[0]
    else:
        head = list(map(method_name, curves))
        values = [["\n".join(texts[:2]) for texts in row] for row in zip(*found, strict=True)]
    points = curve.points.iloc[places].itertuples(index=False)
    keys = [names.get(name, name) for name in (*curve.points.columns[:-1], curve.treatment)]
    rows = [[*map(_figure, point), *row] for point, row in zip(points, values, strict=True)]
    return Grid([*keys, *head], rows, len(keys), thinned)


def _decimals(curve: Curve) -> int:
    """Enough to give a typical standard error two digits."""
    errors = curve.std_error[curve.std_error > 0]
    return max(0, 1 - math.floor(math.log10(np.median(errors)))) if len(errors) else 3


def _texts(row: pd.Series, decimals: int) -> list[str]:
    def number(name: str) -> str:
        return f"{row[name]:z,.{decimals}f}".replace("-", "−")

    marks = ("" if row["supported"] else " †") + ("" if row.get(RISK_FLAG, True) else " ‡")
    if math.isnan(row["upper"]) and not math.isnan(row["std_error"]):
        return [number("estimate") + marks, *["no limits"] * 2]
    if not row["upper"] - row["lower"] > 1e-3 * 10.0**-decimals:
        return [number("estimate") + marks, *["reference" if row["estimate"] in (0, 1) else "–"] * 2]
    spans = [f"{number(f'{prefix}lower')} to {number(f'{prefix}upper')}" for prefix in ("", "band_")]
    return [number("estimate") + marks, *spans]
