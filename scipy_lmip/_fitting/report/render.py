"""The content of a report, and its two forms: text and HTML."""

import textwrap
import unicodedata
from html import escape
from typing import Any, NamedTuple

WIDTH = 96
SIGNS = str.maketrans({"×": "*", "‖": "|", "−": "-"})
TABLE = "border-collapse:collapse;margin:0.6em 0;color:inherit;font-size:inherit"
CELL = "padding:0.15em 0.7em;vertical-align:top;"
BANNER = "padding:0.35em 0.7em;margin:0.3em 0;"
SOUND, DOUBT, FAILED = (f"background:{colour}38" for colour in ("#2ca02c", "#ffb000", "#d62728"))


class Content(NamedTuple):
    """All of it is plain text. The first and the last column of the table are words."""

    title: str
    is_sound: bool
    header: list[str]
    rows: list[list[str]]
    facts: list[tuple[str, str]]
    doubts: list[str]


class Printed:
    """It prints as text, and shows as HTML in a notebook."""

    _plain: Content | None = None  # pickles of version 2 lack it

    def __init__(self, content: Content) -> None:
        self._content, self._plain = content, in_ascii(content)

    def __repr__(self) -> str:
        return as_text(self._plain or self._content)

    def _repr_html_(self) -> str:
        return as_html(self._content)


def in_ascii(content: Any) -> Any:
    """The content, or any part of it, as a file or a pipe of any encoding takes it."""
    if isinstance(content, Content):
        return Content(*map(in_ascii, content))
    if isinstance(content, list | tuple):
        return [*map(in_ascii, content)]
    return _ascii(content) if isinstance(content, str) else content


def _ascii(text: str) -> str:
    """Greek letters are spelt out, and any other character is escaped."""
    spelt = []
    for character in unicodedata.normalize("NFKC", text).translate(SIGNS):
        *kind, name = unicodedata.name(character, "?").replace("LAMDA", "LAMBDA").split()
        if kind[:1] == ["GREEK"] and kind[2:] == ["LETTER"]:
            character = name.lower() if kind[1] == "SMALL" else name.title()
        spelt.append(character)
    return "".join(spelt).encode("ascii", "backslashreplace").decode()


def as_text(content: Content) -> str:
    table = [[" ".join(cell.split()) for cell in row] for row in [content.header, *content.rows]]
    widths = [max(map(len, column)) for column in zip(*table)]

    def line(row: list[str]) -> str:
        numbers = (cell.rjust(width) for cell, width in zip(row[1:-1], widths[1:]))
        return "  ".join([row[0].ljust(widths[0]), *numbers, row[-1]]).rstrip()

    facts = [*content.facts, *(("warning", doubt) for doubt in content.doubts)]
    indent = max(len(name) for name, _ in [*facts, ("warning", "")]) + 2
    wrapped = [
        textwrap.fill(
            text, WIDTH, initial_indent=name.ljust(indent), subsequent_indent=" " * indent
        )
        for name, text in facts
    ]
    return "\n".join([content.title, "", *map(line, table), "", *wrapped])


def as_html(content: Content) -> str:
    """Colours are translucent, so that they suit a light and a dark notebook."""

    def row(cells: list[str], tag: str, style: str = "") -> str:
        sides = ["left", *["right"] * (len(cells) - 2), "left"]
        inner = (
            f'<{tag} style="{CELL}text-align:{side};{style}">{escape(cell)}</{tag}>'
            for cell, side in zip(cells, sides)
        )
        return f"<tr>{''.join(inner)}</tr>"

    head = row(content.header, "th", "border-bottom:1px solid #888")
    body = "".join(row(cells, "td", DOUBT if cells[-1] else "") for cells in content.rows)
    facts = "".join(row(list(fact), "td") for fact in content.facts)
    doubts = "".join(f'<p style="{BANNER}{DOUBT}">{escape(text)}</p>' for text in content.doubts)
    colour = SOUND if content.is_sound else FAILED
    return (
        '<div style="max-width:46em">'
        f'<p style="{BANNER}{colour}"><b>{escape(content.title)}</b></p>'
        f'<table style="{TABLE}"><thead>{head}</thead><tbody>{body}</tbody></table>'
        f'<table style="{TABLE}"><tbody>{facts}</tbody></table>{doubts}</div>'
    )
