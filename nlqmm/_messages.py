"""Parts of messages that every stage shares."""

import difflib
import unicodedata
from collections.abc import Iterable, Mapping

import numpy as np


def nearest(name: object, known: Iterable[object], aliases: Mapping[str, str] | None = None) -> str:
    """Return a sentence that offers the closest of the known names, or ""."""
    folded = {fold(each): each for each in known} | dict(aliases or {})
    near = difflib.get_close_matches(fold(name), folded, n=1, cutoff=0.7)
    return f"Did you mean {folded[near[0]]!r}? " if near else ""


def listing(values: Iterable[object], limit: int = 12) -> str:
    """Write the first few values for a message."""
    items = [repr(each.item() if isinstance(each, np.generic) else each) for each in values]
    return ", ".join(items[:limit]) + (", ..." if len(items) > limit else "")


def fold(name: object) -> str:
    """Return a name without its case, spaces, punctuation and hidden characters."""
    text = unicodedata.normalize("NFKC", str(name).replace("ï»¿", ""))
    return "".join(filter(str.isalnum, text.casefold())) or text
