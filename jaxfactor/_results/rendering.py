"""A table as text, HTML and LaTeX. Whatever it holds stays text, and never becomes markup."""

import html
import re
import textwrap
from typing import Self, final

_LATEX = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after a line break these two would be read as its options
    "*": "{*}",
}
_NEGATIVE = re.compile(r"-(?=[\d.]+(e[+-]\d+)?$)")


def printable(text: str) -> str:
    """With control characters spelled out, so that a name cannot break a line or a terminal."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def _latex(text: str) -> str:
    escaped = "".join(_LATEX.get(sign, sign) for sign in text)
    return "$-$" + escaped[1:] if _NEGATIVE.match(text) else escaped


def _aligned(cells: tuple[str, ...], is_first: bool) -> list[str]:
    """Names and sentences go to the left, and numbers to the right."""
    is_text = any(cell.count(" ") > 3 for cell in cells[1:])
    width = max(map(len, cells))
    return [cell.ljust(width) if is_first or is_text else cell.rjust(width) for cell in cells]


@final
class Summary(str):
    """The table as a string. It shows itself at a prompt, and as HTML in a notebook.

    Examples:
        >>> fit.summary().as_latex().count("tabular")
        2
    """

    _parts: tuple[str, dict[str, str], list[list[str]], list[str]]

    def __new__(
        cls, title: str, facts: dict[str, str], rows: list[list[str]], notes: list[str]
    ) -> Self:
        """The first row holds the headings."""
        title = printable(title)
        facts = {name: printable(fact) for name, fact in facts.items()}
        rows = [list(map(printable, row)) for row in rows]
        notes = list(map(printable, notes))
        columns = [_aligned(cells, i == 0) for i, cells in enumerate(zip(*rows, strict=True))]
        table = ["  ".join(row).rstrip() for row in zip(*columns, strict=True)]
        width = max(len(title), *map(len, table))
        double = "=" * width
        single = "-" * width
        head = [f"{name + ':':<17}{value}" for name, value in facts.items()]
        if facts:
            head.append(single)
        foot = [line for note in notes for line in textwrap.wrap(note, max(width, 60))]
        lines = [title, double, *head, table[0], single, *table[1:], double, *foot]
        self = super().__new__(cls, "\n".join(lines))
        self._parts = title, facts, rows, notes
        return self

    def __getnewargs__(self) -> tuple[object, ...]:  # type: ignore[override]
        return self._parts

    def __repr__(self) -> str:
        return str(self)

    def as_html(self) -> str:
        """One `table` element."""
        title, facts, rows, notes = self._parts

        def cell(tag: str, text: str, side: str, span: int = 1) -> str:
            colspan = f' colspan="{span}"' if span > 1 else ""
            return f'<{tag}{colspan} style="text-align: {side}">{html.escape(text)}</{tag}>'

        def line(row: list[str], tag: str) -> str:
            name, *texts = row
            return cell("th", name, "left") + "".join(cell(tag, text, "right") for text in texts)

        width = len(rows[0])
        lines = [
            *(cell("th", k, "left") + cell("td", v, "left", width - 1) for k, v in facts.items()),
            line(rows[0], "th"),
            *(line(row, "td") for row in rows[1:]),
            *(cell("td", note, "left", width) for note in notes),
        ]
        body = "".join(f"<tr>{cells}</tr>\n" for cells in lines)
        # The classes keep a notebook from reading dollar signs as mathematics.
        opening = '<table class="tex2jax_ignore mathjax_ignore">'
        return f"{opening}\n<caption>{html.escape(title)}</caption>\n{body}</table>"

    _repr_html_ = as_html

    def as_latex(self) -> str:
        """One `tabular` environment, which needs no package."""
        title, facts, rows, notes = self._parts
        width = len(rows[0])
        rule = r"\hline"

        def across(text: str, span: int = width) -> str:
            return rf"\multicolumn{{{span}}}{{l}}{{{_latex(text)}}} \\"

        table = [" & ".join(map(_latex, row)) + r" \\" for row in rows]
        head = [f"{_latex(name)} & {across(fact, width - 1)}" for name, fact in facts.items()]
        foot = [across(line) for note in notes for line in textwrap.wrap(note, 80)]
        lines = [rule, across(title), *head, rule, table[0], rule, *table[1:], rule, *foot]
        return "\n".join([rf"\begin{{tabular}}{{l{'r' * (width - 1)}}}", *lines, r"\end{tabular}"])
