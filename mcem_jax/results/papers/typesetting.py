"""Names that stay text in whatever the `maketables` package makes of a table.

That package escapes nothing for LaTeX, but it does translate a list of symbols for each format. So
a character that LaTeX would obey is swapped for one that looks like it, and is on that list.
"""

import html
import re
import sys

from mcem_jax.results.text import inert

_IN_LATEX = {mark: f"\\{mark}" for mark in "_%&#${}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    ":": ":",
}
_FULL_WIDTH = 0xFEE0  # from a character of ASCII to its full-width form
_LOOKALIKES = {mark: chr(ord(mark) + _FULL_WIDTH) for mark in _IN_LATEX}
_ESCAPED_IN_TYPST = "_#$\\~"
_COMPONENT = re.compile(r"^(zi|disp):")  # which would be taken for an interaction
# A variable of a coefficient's name, with any level. Users relabel it by its own name.
_VARIABLE = re.compile(r"(?P<variable>[\w.]+|\w+\([\w.,^*+/= ()-]*\))(?P<level>\[.*?\])?(:|$)")


def as_text(name: str) -> str:
    """Return the name with its lookalikes. A colon stays, since it marks an interaction."""
    symbols = getattr(sys.modules.get("maketables.symbols"), "SYMBOLS", {})
    for mark, lookalike in _LOOKALIKES.items():
        typst = "\\" * (mark in _ESCAPED_IN_TYPST) + mark
        forms = {"tex": _IN_LATEX[mark], "html": html.escape(mark), "typst": typst}
        symbols.setdefault(lookalike, forms | {"docx": mark, "plain": mark})
    return "".join(c if c == ":" else _LOOKALIKES.get(c, c) for c in inert(name))


def for_a_row(name: str) -> tuple[str, dict[str, str]]:
    """Return a parameter's name for a table, and the default label of each variable that keeps its
    own name there."""
    if _COMPONENT.match(name):
        return as_text(name).replace(":", _LOOKALIKES[":"], 1), {}
    parts, labels, position = [], {}, 0
    while position < len(name) and (part := _VARIABLE.match(name, position)):
        labels[part["variable"]] = as_text(part["variable"])
        parts.append(part["variable"] + as_text(part["level"] or "") + part[3])
        position = part.end()
    return "".join(parts) + as_text(name[position:]), labels
