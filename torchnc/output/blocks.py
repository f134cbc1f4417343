"""A report as a manuscript: its paragraphs, tables and figures in order."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from torchnc.core.sentences import renamed
from torchnc.output.contents import PATTERNS, Contents
from torchnc.output.grids import Grid


@dataclass(frozen=True)
class Passage:
    title: str
    paragraphs: list[str]


@dataclass(frozen=True)
class Picture:
    title: str
    note: str
    stem: str
    png: bytes


Block = Passage | Grid | Picture


def blocks_of(contents: Contents, images: Mapping[str, bytes]) -> list[Block]:
    """Each table and figure says what it holds, since it may be pasted alone."""
    return [*_passages(contents), *_grids(contents), *_pictures(contents, images)]


def _whose(subgroup: str, text: str) -> str:
    return f"{text}: {subgroup}" if subgroup else text


def _passages(contents: Contents) -> list[Passage]:
    def worded(found: dict[str, list[str]], lead: str) -> list[str]:
        return [
            lead + (f"{', '.join(subgroups)}: " if subgroups else "") + renamed(text, contents.options.names)
            for text, subgroups in found.items()
        ]

    results = [
        Passage(_whose(subgroup, "Result"), [f"{sentence} {contents.trends.get(subgroup, '')}".strip()])
        for subgroup, sentence in contents.summaries.items()
    ]
    trust = Passage(
        "How far to trust it", worded(contents.warnings, "Warning. ") + worded(contents.trust, "")
    )
    return [*results, trust, Passage("Methods", [contents.methods])]


def _grids(contents: Contents) -> list[Grid]:
    grids = []
    for stem, panels in contents.grids.items():
        for subgroup, grid in panels.items():
            exhibit = contents.exhibits.get(stem, {}).get(subgroup)
            caption = f"{exhibit.caption} {exhibit.test_words}".strip() if exhibit else ""
            note = f"{caption} {grid.note}".strip()
            grids.append(replace(grid, title=_whose(subgroup, grid.title), note=note))
    for subgroup, section in contents.sections.values():
        grids += [replace(grid, title=_whose(subgroup, grid.title)) for grid in section.grids]
    return grids


def _pictures(contents: Contents, images: Mapping[str, bytes]) -> list[Picture]:
    words = {}
    for stem, panels in contents.exhibits.items():
        first = next(iter(panels.values()))
        words[stem] = first.title, " ".join(dict.fromkeys(panel.caption for panel in panels.values()))
    for stem, (subgroup, section) in contents.sections.items():
        words[stem] = _whose(subgroup, section.title), renamed(section.text, contents.options.names)
    words[PATTERNS] = "Patterns found in the covariates", "They were adjusted for, and are not effects."
    return [Picture(*words[stem], stem, png) for stem, png in images.items()]
