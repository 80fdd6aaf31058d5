"""The parts of a summary, and how they look in a terminal and in HTML. Only here does text become markup."""

import base64
import html
import textwrap
from dataclasses import dataclass

from ensemble.text.plain import printable

_LINE_WIDTH = 110


@dataclass
class Heading:
    text: str


@dataclass
class Note:
    text: str
    kind: str = "note"  # or "warning"; or for a verdict "good", "doubtful" or "bad"


@dataclass
class Grid:
    rows: list[list[str]]  # the header first
    align: str  # "<" or ">" for each column; the last holds for the rest


@dataclass
class Code:
    text: str


@dataclass
class Picture:
    caption: str
    png: bytes
    wide: bool


Block = Heading | Note | Grid | Code | Picture


def as_text(blocks: list[Block]) -> str:
    lines: list[str] = []
    for i, block in enumerate(blocks):
        if i > 0 and not _belong_together(blocks[i - 1], block):
            lines.append("")
        lines += _lines(block)
    return printable("\n".join(lines))


def _belong_together(before: Block, block: Block) -> bool:
    """No blank line follows a heading, or parts notes of one kind."""
    if isinstance(before, Note) and isinstance(block, Note):
        return before.kind == block.kind
    return isinstance(before, Heading)


def _lines(block: Block) -> list[str]:
    if isinstance(block, Heading):
        return [block.text, "-" * len(block.text)]
    if isinstance(block, Note):
        text = f"Warning: {block.text}" if block.kind == "warning" else block.text
        return textwrap.wrap(text, _LINE_WIDTH, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False)
    if isinstance(block, Grid):
        widths = [max(map(len, column)) for column in zip(*block.rows, strict=True)]
        forms = [f"{side}{width}" for side, width in zip(_alignments(block), widths, strict=True)]
        return [("  " + "  ".join(map(format, row, forms))).rstrip() for row in block.rows]
    if isinstance(block, Code):
        return [textwrap.indent(block.text.expandtabs().rstrip(), "  ")]
    return []  # A terminal shows no pictures.


def escaped(text: str) -> str:
    return html.escape(printable(text))


def as_html(blocks: list[Block]) -> str:
    return "\n".join(map(_element, blocks))


def in_notebook(blocks: list[Block]) -> str:
    """The classes keep MathJax from reading what lies between dollar signs."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{as_html(blocks)}</div>'


def _element(block: Block) -> str:
    if isinstance(block, Heading):
        return f"<h2>{escaped(block.text)}</h2>"
    if isinstance(block, Note):
        lead = "<b>Warning.</b> " if block.kind == "warning" else ""
        return f'<p class="{block.kind}">{lead}{escaped(block.text)}</p>'
    if isinstance(block, Code):
        return f"<pre>{escaped(block.text.expandtabs().rstrip())}</pre>"
    if isinstance(block, Picture):
        source = base64.b64encode(block.png).decode()
        caption = escaped(block.caption)
        image = f'<img alt="{caption}" src="data:image/png;base64,{source}">'
        return f'<figure class="{"wide" if block.wide else "half"}">{image}<figcaption>{caption}</figcaption></figure>'
    sides = ["left" if side == "<" else "right" for side in _alignments(block)]
    head = _table_row("th", block.rows[0], sides)
    body = "".join(_table_row("td", row, sides) for row in block.rows[1:])
    return f'<div class="grid"><table><thead>{head}</thead><tbody>{body}</tbody></table></div>'


def _table_row(tag: str, row: list[str], sides: list[str]) -> str:
    cells = [f'<{tag} style="text-align:{side}">{escaped(text)}</{tag}>' for text, side in zip(row, sides, strict=True)]
    return f"<tr>{''.join(cells)}</tr>"


def _alignments(grid: Grid) -> str:
    """One for every column."""
    columns = len(grid.rows[0])
    return grid.align.ljust(columns, grid.align[-1])[:columns]
