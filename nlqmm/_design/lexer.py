"""Cut the text of terms at the marks that lie outside brackets and quotes."""

import re
from collections.abc import Iterator

from nlqmm._errors import FormulaError

_PIECE = re.compile(r"""`[^`]+`|"[^"]*"|'[^']*'|.""", re.DOTALL)


def outside(text: str) -> Iterator[int]:
    """Yield the position of each character outside quotes and brackets, and of outer closers."""
    depth = 0
    for piece in _PIECE.finditer(text):
        depth += (piece[0] in ("(", "[")) - (piece[0] in (")", "]"))
        if depth < 0 or piece[0] in ("`", '"', "'"):
            break
        if depth == 0 and len(piece[0]) == 1:
            yield piece.start()
    else:
        if depth == 0:
            return
    raise FormulaError(f"Cannot read {text!r}: its brackets or quotes do not pair up.")


def split(text: str, mark: str) -> list[str]:
    """Return the stripped parts between the outer occurrences of a character."""
    cuts = [-1, *(at for at in outside(text) if text[at] == mark), len(text)]
    return [text[cuts[k] + 1 : cuts[k + 1]].strip() for k in range(len(cuts) - 1)]


def unquote(name: str) -> str:
    """Return a name without its backticks."""
    return name[1:-1] if re.fullmatch(r"`[^`]+`", name) else name
