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
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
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
    if raw.startswith(_WORKBOOKS):
        raise InputError("not a text file; save the spreadsheet as CSV")
    if encoding := encoding or _unicode_encoding(raw):
        try:
            text = raw.decode(encoding)
        except LookupError:
            raise InputError(f"there is no encoding named {encoding!r}") from None
        except UnicodeDecodeError as error:
            line = raw.count(b"\n", 0, error.start) + 1
            raise InputError(f"line {line} is not {encoding}; save it again, or give --encoding") from None
    else:
        readings = {page: reading for page in _CODE_PAGES if (reading := _decode(raw, page))}
        page = max(readings, key=lambda page: score(readings[page]) if score else 0)
        text = readings[page]
        if score:
            warnings.warn(f"{path}: not Unicode; read as {page}, which --encoding can change", stacklevel=2)
    text = re.sub("\r+\n|\r", "\n", text.replace("\ufeff", "").rstrip("\x1a"))
    if control := re.search("[\x00-\x08]", text):
        line = text.count("\n", 0, control.start()) + 1
        raise InputError(f"not a text file: line {line} holds the control character {control[0]!r}")
    return re.sub(r"(?m)^```\w*$", "", text)


def _unicode_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    if raw[1::2].count(0) > len(raw) / 4:
        return "utf-16-le"
    if raw[::2].count(0) > len(raw) / 4:
        return "utf-16-be"
    # UTF-8 with a stray byte is still UTF-8: any code page would garble all its other accents.
    text = raw.decode("utf-8", "replace")
    broken = text.count("\ufffd") - raw.count("\ufffd".encode())
    return "utf-8" if not broken or len(re.sub("[\0-\x7f]", "", text)) > 2 * broken else None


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
    if re.fullmatch(r"[+-]?0x[0-9a-f]\.?[0-9a-f]*p[+-]?\d{1,2}", text):
        # Some releases of FSL write matrices in hexadecimal.
        return float.fromhex(text)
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


def check_ending(text: str) -> None:
    """Refuse a transform that stops within a line, as its last number may lack digits. Zeros and a final 1 are safe."""
    last = text.rpartition("\n")[2]
    if re.fullmatch(r"[^#]*[\d.]", last) and not re.fullmatch(r"\s*(\w+:\s*)?(-?0[.0eE+]*[\s,;]+)+[01][.0eE+]*", last):
        raise InputError("it stops within a line, so it seems truncated; if it is whole, add a line break")
