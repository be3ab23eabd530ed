"""Spell out the signs that a legacy code page lacks, so that printing a result never fails. Windows pipes use one."""

import codecs
import io
import unicodedata
from typing import Any

_SIGNS = {"→": "->", "≤": "<=", "≥": ">=", "≠": "!=", "≈": "~", "±": "+/-", "−": "-", "–": "-", "⁻": "^-", "÷": "/"}
_SIGNS |= {"×": "x", "·": "*", "⋅": "*", "∞": "inf", "√": "sqrt"}


def _spelled(sign: str) -> str:
    name, plain = unicodedata.name(sign, "").split(), unicodedata.normalize("NFKC", sign)
    if sign in _SIGNS:
        return _SIGNS[sign]
    if name[:1] == ["GREEK"]:
        return name[-1].title() if "CAPITAL" in name else name[-1].lower()
    if plain.isascii():
        return "^" * ("SUPERSCRIPT" in name) + plain
    return sign.encode("ascii", "backslashreplace").decode()


def _handler(error: Any) -> tuple[str, int]:
    return "".join(map(_spelled, error.object[error.start : error.end])), error.end


def spell_out(stream: Any, *handlers: str) -> None:
    """Make a stream spell out what it would have refused. One in UTF-8, or with another handler, is left alone."""
    legacy = isinstance(stream, io.TextIOWrapper) and not stream.closed and "utf" not in stream.encoding.lower()
    if legacy and stream.errors in ("strict", "surrogateescape", *handlers):
        codecs.register_error(__name__, _handler)
        stream.reconfigure(errors=__name__)
