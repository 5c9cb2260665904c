"""The user's text, made safe to draw and to save. Valid formulas stay formulas."""

import re

from tlmor_jax.runtime.extras import require

MAX_LABEL_LINES = 10
"""A label is cut off after this number of lines. More would leave the axes no room."""

MAX_LINE_CHARACTERS = 200
"""A line of plain text is cut off after this number of characters, which is wider than any of the figures."""

MAX_FORMULA_POINTS = 1000
"""A formula that is wider or taller than this, in points, fits no figure, and is drawn as plain text."""

INVISIBLE = "\N{ZERO WIDTH SPACE}"
"""It goes before a label's leading underscore, for which matplotlib would drop the label from a legend."""

_UNPRINTABLE = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")
"""Control characters but the line break, lone surrogates, and the two other code points that XML forbids."""

_DOLLAR = re.compile(r"(?<!\\)\$")
"""A dollar sign that is not escaped, and so opens or closes a formula."""


def literal(text: str) -> str:
    """`text`, printable and with no part of it read as a formula."""
    return _printable(text).replace("$", r"\$")


def drawable(text: str) -> str:
    """A label or a name as matplotlib can draw it: a line with a faulty formula is shown as it was typed."""
    lines = _printable(text).split("\n")
    if len(lines) > MAX_LABEL_LINES:
        lines[MAX_LABEL_LINES - 1 :] = ["…"]
    return "\n".join(map(_drawable_line, lines))


def legend_label(text: str) -> str:
    """`text`, drawable and in a form that every legend lists."""
    return INVISIBLE + drawable(text) if text.startswith("_") else drawable(text)


def _printable(text: str) -> str:
    """`text` with a code such as <U+0001> for each character that no font draws, or no SVG file may hold."""
    return _UNPRINTABLE.sub(lambda found: f"<U+{ord(found[0]):04X}>", text)


def _drawable_line(line: str) -> str:
    """`drawable` for one line. A formula cannot span lines."""
    settings = require("matplotlib", "plot").rcParams
    if settings["text.usetex"] or not settings["text.parse_math"]:  # matplotlib's parser will not see it
        return line
    if _has_formulas(line) and _can_typeset(line):
        return line
    if len(line) > MAX_LINE_CHARACTERS:
        line = line[:MAX_LINE_CHARACTERS] + "…"
    return _DOLLAR.sub(r"\\$", line)


def _has_formulas(line: str) -> bool:
    """Whether the dollar signs of `line` come in pairs, and none of the pairs is just prose about money."""
    parts = _DOLLAR.split(line)
    if len(parts) == 1 or len(parts) % 2 == 0:
        return False
    return not any(map(_is_prose, parts[1::2], parts[2::2]))


def _is_prose(inside: str, after: str) -> bool:
    """Whether the text `inside` two dollar signs is no formula, as in "$5-$6" or "US$ per $"."""
    if re.search(r"[\\^_{]", inside):
        return False
    has_loose_word = inside != inside.strip() and re.search(r"[A-Za-z]{2}", inside) is not None
    return has_loose_word or after[:1].isdigit()


def _can_typeset(line: str) -> bool:
    """Whether matplotlib can typeset the formulas in `line`, at a size that a figure can hold."""
    try:
        box = require("matplotlib.mathtext", "plot").MathTextParser("path").parse(line)
    except Exception:  # mostly a ValueError, but its parser also fails by recursion and by arithmetic
        return False
    return bool(0 <= box.width < MAX_FORMULA_POINTS and 0 <= box.height < MAX_FORMULA_POINTS)
