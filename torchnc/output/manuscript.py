"""A report's words, tables and figures for pasting into a paper: a Word file and a LaTeX file."""

import io
import re
import zipfile
from collections.abc import Sequence
from datetime import datetime

import docx
import numpy as np
import pandas as pd
from docx.document import Document
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.shared import Inches, Pt
from pylatexenc.latexencode import RULE_REGEX, UnicodeToLatexConversionRule, UnicodeToLatexEncoder

from torchnc.output.blocks import Block, Passage, Picture
from torchnc.output.figures import DOTS_PER_INCH, pixels
from torchnc.output.grids import Grid

# At the start of a row, [ and * would be read as part of the row before. The macros for Cyrillic need packages.
_AS_TYPED = (re.compile(r"[\[*\u0400-\u052f]"), r"{\g<0>}")
_BAR = (re.compile(r"\|"), r"{\\textbar}")
_LATEX = UnicodeToLatexEncoder(
    conversion_rules=[UnicodeToLatexConversionRule(RULE_REGEX, [_AS_TYPED, _BAR]), "defaults"],
    unknown_char_warning=False,
)
_PREAMBLE = r"""% For a script other than Latin, compile with lualatex, and set a font that has it with fontspec.
\documentclass{article}
\usepackage[margin=1.5cm,landscape]{geometry}
\usepackage{booktabs,graphicx,longtable}
\begin{document}"""
_PAGE_WIDTH = 6.9
"""Inches between Word's margins."""
_PAGE_HEIGHT = 8.0
"""Those that a figure may take, with room for its heading."""
_WIDEST = 26
"""The characters beyond which a cell wraps."""
_PAGE_LETTERS = 92
"""How many fit across a table in Word."""
_LONG_AGO = (1980, 1, 1, 0, 0, 0)
"""The same results give the same bytes, so nothing in a file tells when it was written."""


def word_bytes(title: str, blocks: Sequence[Block]) -> bytes:
    document = docx.Document()
    facts = document.core_properties
    facts.author = facts.comments = ""
    facts.created = facts.modified = datetime(*_LONG_AGO)
    page = document.sections[0]
    page.left_margin = page.right_margin = Inches(0.8)
    document.add_heading(_printable(title), 1)
    small = document.styles.add_style("Table text", 1)
    small.font.size = Pt(9)
    small.paragraph_format.space_after = Pt(1)
    figures = document.styles.add_style("Table figures", 1)
    figures.base_style = small
    figures.paragraph_format.alignment = WD_ALIGN_PARAGRAPH.RIGHT
    for block in blocks:
        document.add_heading(_printable(block.title), 2)
        if isinstance(block, Passage):
            for text in block.paragraphs:
                document.add_paragraph(_printable(text))
            continue
        if isinstance(block, Picture):
            width, height = np.array(pixels(block.png)) / DOTS_PER_INCH
            document.add_picture(
                io.BytesIO(block.png), Inches(min(width, _PAGE_WIDTH, _PAGE_HEIGHT * width / height))
            )
        else:
            _add_table(document, block, small.style_id, figures.style_id)
        document.add_paragraph(_printable(block.note), small)
    written = io.BytesIO()
    undated = io.BytesIO()
    document.save(written)
    with zipfile.ZipFile(written) as source, zipfile.ZipFile(undated, "w") as target:
        for name in source.namelist():
            target.writestr(zipfile.ZipInfo(name, _LONG_AGO), source.read(name), zipfile.ZIP_DEFLATED)
    return undated.getvalue()


def _add_table(document: Document, grid: Grid, label_style: str, number_style: str) -> None:
    table = document.add_table(0, len(grid.head), "Table Grid")
    lines = [grid.head, *grid.rows]
    for column, width in zip(table.columns, _widths(lines), strict=True):
        column.width = Inches(width)
    for texts in lines:
        for place, (cell, text) in enumerate(zip(table.add_row().cells, texts, strict=True)):
            cell.paragraphs[0].add_run(_printable(text)).bold = texts is grid.head or None
            # Setting a style by its object searches every style, which is most of the time on a long table.
            cell.paragraphs[0]._p.style = label_style if place < grid.labels else number_style


def latex_bytes(title: str, blocks: Sequence[Block]) -> bytes:
    """A whole document, which needs only the packages booktabs, graphicx and longtable, and the PDF figures."""
    parts = [_PREAMBLE, rf"\section*{{{_latex(title)}}}"]
    for block in blocks:
        if isinstance(block, Passage):
            parts += [rf"\subsection*{{{_latex(block.title)}}}", *map(_latex, block.paragraphs)]
        elif isinstance(block, Picture):
            parts.append(_latex_figure(block))
        else:
            parts += [r"{\small", _latex_table(block), _latex(block.note), "}"]
    parts.append("\\end{document}\n")
    return "\n\n".join(parts).encode()


def _latex_figure(picture: Picture) -> str:
    size = r"width=0.7\linewidth,height=0.8\textheight,keepaspectratio"
    lines = (
        r"\clearpage\begin{figure}[h!]\centering",
        rf"\includegraphics[{size}]{{{picture.stem}.pdf}}",
        rf"\caption{{{_latex(f'{picture.title}. {picture.note}')}}}",
        r"\end{figure}",
    )
    return "\n".join(lines)


def _latex_table(grid: Grid) -> str:
    table = pd.DataFrame(grid.rows, columns=grid.head).style.hide()
    table = table.format(_latex_cell).format_index(_latex_cell, axis="columns")
    longest = [max(map(len, column)) for column in zip(grid.head, *grid.rows, strict=True)][: grid.labels]
    alignments = "".join(r"p{0.45\linewidth}" if letters > 2 * _WIDEST else "l" for letters in longest)
    alignments += "r" * (len(grid.head) - grid.labels)
    return table.to_latex(
        environment="longtable", column_format=alignments, caption=_latex(grid.title), hrules=True
    )


def _latex_cell(text: str) -> str:
    lines = r" \\ ".join(map(_latex, text.split("\n")))
    return rf"\shortstack[r]{{{lines}}}" if "\n" in text else lines


def _latex(text: str) -> str:
    return _LATEX.unicode_to_latex(_printable(text).replace("\n", " "))


def _widths(lines: list[list[str]]) -> np.ndarray:
    """In inches. A heading may wrap between its words. A figure wraps only if the page is too narrow for it."""
    columns = list(zip(*lines, strict=True))
    least = np.array([3 + min(_WIDEST, max(map(len, " ".join(x).split()), default=0)) for x in columns])
    longest = [max(map(len, "\n".join(x[1:]).split("\n"))) for x in columns]
    # A column of sentences takes whatever room is left.
    whole = [3 + (letters if letters > 2 * _WIDEST else min(_WIDEST, letters)) for letters in longest]
    extra = np.maximum(whole - least, 0)
    needs = least + extra * np.clip((_PAGE_LETTERS - least.sum()) / max(extra.sum(), 1), 0, 1)
    return min(_PAGE_WIDTH / needs.sum(), 0.11) * needs


def _printable(text: str) -> str:
    return "".join(c if c.isprintable() or c == "\n" else " " for c in text)
