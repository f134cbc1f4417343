"""A report's tables as CSV and JSON."""

import json
import math
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from torchnc.output.contents import Contents
from torchnc.tables.quantities import number_in

_FORMULA_MARKS = tuple("=+-@＝＋－＠")


def csv_bytes(frame: pd.DataFrame) -> bytes:
    """UTF-8, with the byte-order mark that spreadsheets need if it is not plain ASCII."""
    safe = pd.DataFrame(
        {_as_text(name): pd.Series(map(_as_text, values), dtype=object) for name, values in frame.items()}
    )
    text = safe.to_csv(index=False, lineterminator="\n")
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")


def _as_text(cell: Any) -> Any:
    """Text that a spreadsheet would run as a formula gains a leading apostrophe."""
    if not isinstance(cell, str):
        return cell
    cell = cell.replace("\r", " ")
    return f"'{cell}" if cell.lstrip().startswith(_FORMULA_MARKS) and math.isnan(number_in(cell)) else cell


def json_bytes(contents: Contents) -> bytes:
    def sentences(found: dict[str, list[str]]) -> list[dict[str, Any]]:
        return [{"text": text, "subgroups": subgroups} for text, subgroups in found.items()]

    analyses = [
        {
            "subgroup": subgroup or None,
            "rows": analysis.flow[-1].left,
            "expected_rows": contents.expected_rows.get(subgroup),
            "roles": asdict(analysis.roles),
            "settings": analysis.settings,
            "patterns": [profile.title for profile in analysis.patterns],
            "proxy_strength": analysis.diagnostics.proxy_strength,
            "confounding": analysis.diagnostics.confounding,
            "degrees_of_freedom": analysis.diagnostics.degrees_of_freedom,
        }
        for subgroup, analysis in contents.analyses.items()
    ]
    results = [
        {
            "table": stem,
            "subgroup": subgroup or None,
            "title": exhibit.title,
            **{
                key: getattr(exhibit.first, key)
                for key in ("outcome", "treatment", "measure", "scale", "reference")
            },
            "confidence": exhibit.first.confidence,
            "heterogeneity": exhibit.test and asdict(exhibit.test),
            **(rows.fields("rows") if (rows := contents.rows_of(subgroup, exhibit)) else {}),
        }
        for stem, panels in contents.exhibits.items()
        for subgroup, exhibit in panels.items()
    ]
    document = {
        "summary": [{"text": text, "subgroup": name or None} for name, text in contents.summaries.items()],
        "methods": contents.methods,
        "warnings": sentences(contents.warnings),
        "trust": sentences(contents.trust),
        "notes": sentences({note: [] for note in contents.options.notes} | contents.notes),
        "small_cells": contents.options.small_cells,
        "disclosure": contents.rules,
        "analyses": analyses,
        "results": results,
        "tables": contents.tables,
        "source": contents.source,
        "versions": contents.versions,
    }
    return json.dumps(_plain(document), indent=1, ensure_ascii=False, allow_nan=False, default=str).encode()


def _plain(value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        return _plain(value.to_dict("records"))
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range | np.ndarray):
        return [_plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value
