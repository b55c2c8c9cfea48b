"""Cut the text of terms at the marks that lie outside brackets and quotes."""

import re
from collections.abc import Iterator

from nlqmm._errors import FormulaError

_PIECE = re.compile(r"""`[^`]+`|"[^"]*"|'[^']*'|.""", re.DOTALL)
_CLOSERS = {"(": ")", "[": "]"}


def outside(text: str) -> Iterator[int]:
    """Yield the position of each character outside quotes and brackets, and of outer closers."""
    closers = []
    for piece in _PIECE.finditer(text):
        mark = piece[0]
        if mark in _CLOSERS:
            closers.append(_CLOSERS[mark])
        elif closers[-1:] == [mark]:
            closers.pop()
        elif mark in (")", "]", "`", '"', "'"):
            break
        if not closers and len(mark) == 1:
            yield piece.start()
    else:
        if not closers:
            return
    raise FormulaError(f"Cannot read {text!r}: its brackets or quotes do not pair up.")


def split(text: str, mark: str) -> list[str]:
    """Return the stripped parts between the outer occurrences of a character."""
    cuts = [-1, *(at for at in outside(text) if text[at] == mark), len(text)]
    return [text[cuts[k] + 1 : cuts[k + 1]].strip() for k in range(len(cuts) - 1)]


def unquote(name: str) -> str:
    """Return a name without its backticks."""
    return name[1:-1] if re.fullmatch(r"`[^`]+`", name) else name
