"""One layout of a regression table, written as text, Markdown, HTML or LaTeX."""

import html
import re
import textwrap
import unicodedata
from collections.abc import Callable, Collection, Iterable
from itertools import pairwise
from typing import NamedTuple

from jqvp.errors import warn

CORNER = "Quantile"

_SIGNS = {
    **{sign: f"\\{sign}" for sign in "%_&#${}"},
    **{sign: f"${sign}$" for sign in "<>|"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "`": r"\textasciigrave{}",
    "'": r"\textquotesingle{}",
    '"': r"\texttt{\char34}",
}
_MATHS = dict(
    zip(
        "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ≤≥≠≈∞√",
        """alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma
        tau upsilon varphi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega
        leq geq neq approx infty surd""".split(),  # noqa: SIM905
        strict=True,
    )
)
# Beyond ASCII, pdfLaTeX's default fonts have these, and Latin letters under these accents.
_KNOWN = "ßæÆœŒøØłŁıșȘțȚ£€¥¢§°±×÷²³¹½¼¾µ·–—‘’“”…‰†©®"
_ACCENTS = "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327"


class Cells(NamedTuple):
    """A table of text, with a block of columns for each fit. Rows begin with their label.

    Attributes:
        titles: The name of each block.
        levels: The headings of each block's columns.
        body: Two rows for each term: its estimates, and their errors under an empty label. A
            last one may hold a statistic of each level.
        foot: Rows with one cell for each block.
        notes: Sentences below the table.
    """

    titles: list[str]
    levels: list[list[str]]
    body: list[list[str]]
    foot: list[list[str]]
    notes: list[str]

    @property
    def header(self) -> list[str]:
        return [CORNER, *(level for block in self.levels for level in block)]

    @property
    def spans(self) -> list[int]:
        return [len(block) for block in self.levels]


def text(layout: Cells) -> str:
    """For a terminal."""
    header, spanning = layout.header, [["", *layout.titles], *layout.foot]
    stub = max(len(row[0]) for row in (header, *layout.body, *layout.foot))
    columns = iter([_aligned(c) for c in zip(header, *layout.body, strict=True)][1:])
    lines = [row[0].ljust(stub) for row in (spanning[0], header, *layout.body, *layout.foot)]
    for block, span in enumerate(layout.spans, start=1):
        inner = map("  ".join, zip(*(next(columns) for _ in range(span)), strict=True))
        cells = [spanning[0][block], *inner, *(row[block] for row in layout.foot)]
        width = max(map(len, cells))
        lines = [f"{line}   {cell:^{width}}" for line, cell in zip(lines, cells, strict=True)]
    rule, end = "-" * len(lines[0]), 2 + len(layout.body)
    notes = textwrap.wrap(" ".join(layout.notes), max(len(rule), 60))
    parts = rule, *lines[:2], rule, *lines[2:end], rule, *lines[end:], rule, *notes
    return "\n".join(line.rstrip() for line in parts)


def markdown(layout: Cells) -> str:
    """A pipe table. It has no spans, so a block's name and foot stand in its first column."""

    def spread(row: list[str]) -> list[str]:
        blocks = zip(row[1:], layout.spans, strict=True)
        return [row[0], *(word for cell, span in blocks for word in [cell, *[""] * (span - 1)])]

    rows = spread(["", *layout.titles]), layout.header, *layout.body, *map(spread, layout.foot)
    lines = [f"| {' | '.join(map(markdown_text, row))} |" for row in rows]
    lines.insert(1, "| :--- |" + " :---: |" * sum(layout.spans))
    return "\n".join([*lines, "", markdown_text(" ".join(layout.notes)), ""])


def markdown_text(word: str) -> str:
    """Markdown that prints `word`, in pandoc as on GitHub.

    A backslash before a bracket opens maths for many readers. So brackets stay bare, and one that
    would end the text of a link is written as its code, like the backslash itself.
    """
    word = html.escape(one_line(word), quote=False)
    word = re.sub(r"\\|\](?=[(\[{])", lambda sign: f"&#{ord(sign[0])};", word)
    return re.sub(r"""[`*_|$~^@'"]|(?<=-)-|(?<=\.\.)\.""", r"\\\g<0>", word)


def to_html(layout: Cells) -> str:
    """With inline styles only, so that it looks alike in a notebook and a word processor."""
    rule, single = "border-top:1px solid;", [1] * sum(layout.spans)

    def row(cells: list[str], spans: list[int], style: str = "", tag: str = "td") -> str:
        places = zip(cells, [1, *spans], ["left", *["center"] * len(spans)], strict=True)
        written = (
            f'<{tag} colspan="{span}" style="{style}text-align:{side};padding:1px 10px">'
            f"{html.escape(cell)}</{tag}>"
            for cell, span, side in places
        )
        return f'<tr style="background:none">{"".join(written)}</tr>'

    def section(rows: list[list[str]], spans: list[int]) -> Iterable[str]:
        return (row(cells, spans, "" if at else rule) for at, cells in enumerate(rows))

    lines = (
        '<table style="border-collapse:collapse"><thead>',
        row(["", *layout.titles], layout.spans, rule, "th"),
        row(layout.header, single, tag="th"),
        "</thead><tbody>",
        *section([[cells[0], *map(_true_minus, cells[1:])] for cells in layout.body], single),
        "</tbody><tfoot>",
        *section(layout.foot, layout.spans),
        row([" ".join(layout.notes)], [], f"{rule}font-size:smaller;max-width:0;").replace(
            'colspan="1"', f'colspan="{1 + len(single)}"'
        ),
        "</tfoot></table>\n",
    )
    return ascii_html("\n".join(lines))


def ascii_html(markup: str) -> str:
    """The same HTML in ASCII alone, since a fragment has no head to declare its encoding in."""
    return markup.encode("ascii", "xmlcharrefreplace").decode()


def latex(layout: Cells, caption: str | None, label: str | None, raw: Collection[str]) -> str:
    """For the package booktabs. The words in `raw` are LaTeX already."""
    lacking: dict[str, None] = {}

    def safe(word: str) -> str:
        return word if word in raw else _escaped(word, lacking)

    def row(cells: list[str], write: Callable[[str], str]) -> str:
        return " & ".join([safe(cells[0]), *map(write, cells[1:])]) + r" \\"

    def spanning(cells: list[str]) -> str:
        spans = iter(layout.spans)
        return row(cells, lambda cell: rf"\multicolumn{{{next(spans)}}}{{c}}{{{safe(cell)}}}")

    ends = [1 + sum(layout.spans[:block]) for block in range(len(layout.spans) + 1)]
    width = max(len(text(layout).partition("\n")[0]) - 5, 35)  # longer notes would stretch it
    lines = [
        rf"\begin{{tabular}}{{l{'c' * (ends[-1] - 1)}}}",
        r"\toprule",
        spanning(["", *layout.titles]),
        " ".join(rf"\cmidrule(lr){{{a + 1}-{b}}}" for a, b in pairwise(ends)),
        row(layout.header, _figure),
        r"\midrule",
        *(row(cells, _figure) for cells in layout.body),
        r"\midrule",
        *map(spanning, layout.foot),
        r"\bottomrule",
        *(
            rf"\multicolumn{{{ends[-1]}}}{{l}}{{\footnotesize {safe(line)}}} \\"
            for line in textwrap.wrap(" ".join(layout.notes), min(width, 100))
        ),
        r"\end{tabular}",
    ]
    if label is not None and not re.fullmatch(r"[\w:.+/ -]+", label, re.ASCII):
        raise ValueError(f"label is a key for \\ref, such as 'tab:wages', and not {label!r}.")
    if caption is not None:
        top = [r"\begin{table}[htbp]", r"\centering", rf"\caption{{{safe(caption)}}}"]
        top += [] if label is None else [rf"\label{{{label}}}"]
        lines = [*top, r"\smallskip", *lines, r"\end{table}"]
    elif label is not None:
        raise ValueError("A label refers to the number in a caption. Give caption= too.")
    _warn_of_letters(lacking)
    return "\n".join([*lines, ""])


def latex_texts(words: Iterable[str]) -> dict[str, str]:
    """For each word, LaTeX that prints it."""
    lacking: dict[str, None] = {}
    texts = {word: _escaped(word, lacking) for word in words}
    _warn_of_letters(lacking)
    return texts


def _warn_of_letters(lacking: Collection[str]) -> None:
    if lacking:
        warn(
            f"pdfLaTeX has no letter for {' '.join(lacking)}, and will show its code. Compile with "
            "XeLaTeX or LuaLaTeX and a font that has it, or rename the term."
        )


def _aligned(column: Iterable[str]) -> list[str]:
    """Cells of one width, whose first numbers have their points in line."""
    cells = list(column)
    before = [len(re.split(r"[.,)*e]", cell)[0]) for cell in cells]
    cells = [" " * (max(before) - n) + cell for cell, n in zip(cells, before, strict=True)]
    return [cell.ljust(max(map(len, cells))) for cell in cells]


def _true_minus(cell: str) -> str:
    return cell.replace("-", "−")


def _figure(cell: str) -> str:
    """A cell of numbers, in maths."""
    number = cell.rstrip("*")
    if not re.search(r"\d", number):
        return number
    stars = cell[len(number) :]
    number = re.sub(r"e([-+]\d+)", lambda power: rf"\times10^{{{int(power[1])}}}", number)
    return f"${number}{{}}^{{{stars}}}$" if stars else f"${number}$"


def _escaped(word: str, lacking: dict[str, None]) -> str:
    """LaTeX that prints `word`. Letters that pdfLaTeX lacks are added to `lacking`."""

    def letter(sign: str) -> str:
        base, *accents = list(unicodedata.normalize("NFD", sign))
        if sign.isascii() or sign in _KNOWN:
            return _SIGNS.get(sign, sign)
        if sign in _MATHS or sign == "−":
            return "$-$" if sign == "−" else f"$\\{_MATHS[sign]}$"
        if accents and base.isascii() and ord(sign) < 0x180 and accents[0] in _ACCENTS:
            return sign
        lacking[sign] = None
        return rf"\ifdefined\Umathchar {sign}\else{{[U+{ord(sign):04X}]}}\fi{{}}"

    word = "".join(map(letter, unicodedata.normalize("NFC", one_line(word))))
    word = re.sub(r"^\s*[\[*]", r"{\g<0>}", word)  # which a line break before it would swallow
    return re.sub(r"-(?=-)", "-{}", word)


def one_line(word: object) -> str:
    """A name with spaces in place of its line breaks and control characters."""
    return "".join(sign if sign.isprintable() else " " for sign in str(word))
