"""Text files in whatever encoding they were saved. Free of torch."""

import codecs
import re
import unicodedata
import warnings
from collections.abc import Callable
from pathlib import Path

from torchmi.errors import InputError

# UTF-32 comes first, because its little-endian mark starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = (
    *("cp1252", "mac_roman", "cp850", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"),
    *("cp932", "gb18030", "cp949", "cp950", "cp874"),
)


def read_text(path: Path, encoding: str | None = None, score: Callable[[str], int] | None = None) -> str:
    """The text of a file, with plain newlines.

    Unicode shows its own encoding. A legacy code page does not, so the reading that `score` rates highest is
    taken, Windows-1252 among equals, with a warning.
    """
    raw = path.read_bytes()
    if encoding := encoding or _unicode_encoding(raw):
        try:
            text = raw.decode(encoding)
        except (LookupError, UnicodeDecodeError) as error:
            raise InputError(f"not text in the encoding {encoding}: {error}") from None
    else:
        readings = {page: text for page in _CODE_PAGES if (text := _decode(raw, page))}
        page = max(readings, key=lambda page: score(readings[page]) if score else 0)
        text = readings[page]
        if score:
            warnings.warn(f"{path}: not Unicode; read as {page}, which --encoding can change", stacklevel=2)
    if re.search("[\x00-\x08]", text):
        hint = "; save the spreadsheet as CSV" if raw.startswith((b"PK", b"\xd0\xcf")) else ""
        raise InputError(f"not a text file{hint}")
    return re.sub("\r+\n|\r", "\n", text.replace("\ufeff", "").rstrip("\x1a"))


def _unicode_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    if raw[1::2].count(0) > len(raw) / 4:
        return "utf-16-le"
    if raw[::2].count(0) > len(raw) / 4:
        return "utf-16-be"
    return "utf-8" if _decode(raw, "utf-8") is not None else None


def _decode(raw: bytes, encoding: str) -> str | None:
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError:
        return None


def parse_number(text: str, decimal_comma: bool = True) -> float | None:
    """A finite number as people write it, or None.

    >>> parse_number("−1,5"), parse_number("nan")
    (-1.5, None)
    """
    text = unicodedata.normalize("NFKC", text).strip().replace("−", "-")
    if decimal_comma:
        text = text.replace(",", ".")
    if not re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", text):
        return None
    return number if abs(number := float(text)) < float("inf") else None


def number_rows(text: str) -> list[list[float]]:
    """The rows of numbers in a text, without its # comments and blank lines."""
    rows = []
    for index, line in enumerate(text.split("\n"), 1):
        words = re.findall(r"[^\s,;\[\]]+", line.split("#")[0])
        row = [number for word in words if (number := parse_number(word)) is not None]
        if len(row) < len(words):
            raise InputError(f"line {index} should hold only finite numbers, not {line.strip()[:60]!r}")
        if row:
            rows.append(row)
    return rows
