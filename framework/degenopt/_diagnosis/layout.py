"""A report's sections as text for a terminal, and as HTML for a notebook."""

import html
import textwrap
from collections.abc import Sequence

from degenopt._diagnosis.tables import Section, Table, more

_REPORT_WIDTH = 96  # of the report, in characters
_INDENT = "    "  # of a section's parts


def as_text(opening: Sequence[str], sections: Sequence[Section], everything: bool) -> str:
    blocks = ["\n".join(_wrapped(line, "", "  ") for line in opening)]
    for section in sections:
        lines = [_printable(section.title)]
        for part in section.shown(everything):
            if isinstance(part, str):
                lines.append(_wrapped(part, _INDENT, _INDENT))
            else:
                lines += _aligned(part, everything)
        blocks.append("\n".join(lines))
    return "\n\n".join(blocks)


def _aligned(table: Table, everything: bool) -> list[str]:
    rows, hidden = table.lines(everything)
    cells = [list(map(_printable, row)) for row in (table.header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
    lines[0] = lines[0].upper()
    return [_INDENT + line for line in (*lines, *[more(f"{hidden} more")] * bool(hidden))]


def _printable(text: str) -> str:
    return "".join(it if it.isprintable() else repr(it)[1:-1] for it in text)


def _wrapped(text: str, first: str, others: str) -> str:
    return textwrap.fill(
        _printable(text),
        _REPORT_WIDTH,
        initial_indent=first,
        subsequent_indent=others,
        break_on_hyphens=False,
        break_long_words=False,
    )


def as_html(opening: Sequence[str], sections: Sequence[Section]) -> str:
    def tagged(tag: str, *texts: str) -> str:
        return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

    # The classes keep a notebook from reading dollar signs in names as mathematics.
    parts = ['<div class="tex2jax_ignore mathjax_ignore">', tagged("p", *opening)]
    for section in sections:
        parts.append(tagged("h4", section.title))
        for part in section.shown(everything=False):
            if isinstance(part, str):
                parts.append(tagged("p", part))
                continue
            rows, hidden = part.lines(everything=False)
            parts.append(f"<table><tr>{tagged('th', *part.header)}</tr>")
            parts += [f"<tr>{tagged('td', *row)}</tr>" for row in rows]
            parts.append("</table>" + tagged("p", more(f"{hidden} more")) * bool(hidden))
    return "".join([*parts, "</div>"])
