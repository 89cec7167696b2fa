"""Tables as spreadsheets save them. Free of torch."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from torchmi.errors import InputError
from torchmi.io.files import writing
from torchmi.io.text import parse_number

_DELIMITERS = (",", ";", "\t", "|", " ")
_INVISIBLE = "\u200b\u200e\u200f\u2060"


@dataclass(frozen=True)
class Table:
    """The rows under a header, each as long as the header or longer, by their line number in the file."""

    header: list[str]
    rows: dict[int, list[str]]
    delimiter: str

    def column(self, name: str) -> int | None:
        """The index of a column, whatever the case and spacing of its heading."""
        found = [index for index, heading in enumerate(self.header) if column_key(heading) == name]
        if len(found) > 1:
            raise InputError(f"{len(found)} columns are headed {name!r}; keep one")
        return found[0] if found else None


def column_key(heading: str) -> str:
    """A heading without its case, spacing and unit.

    >>> column_key(" Fixed-Mask "), column_key("X (mm)")
    ('fixedmask', 'x')
    """
    return re.sub(r"[(\[]mm[)\]]|[\W_]", "", unicodedata.normalize("NFKC", heading).casefold())


def split_rows(text: str, delimiter: str) -> dict[int, list[str]]:
    """The trimmed cells of each row that has any, by line number."""
    if delimiter == " ":
        text = "\n".join(line.strip() for line in text.replace("\t", " ").split("\n"))
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows = ((reader.line_num, [cell.strip().strip(_INVISIBLE) for cell in row]) for row in reader)
    return {line: row for line, row in rows if any(row)}


def find_table(text: str, required: Sequence[str]) -> Table | None:
    """The table under the first row that names all `required` columns, with whichever delimiter shows it."""
    # Spaces come last, because a title may mention the columns.
    for delimiter in _DELIMITERS:
        rows = split_rows(text, delimiter)
        for line, header in rows.items():
            keys = [column_key(cell) for cell in header]
            if set(required) <= set(keys) and not (delimiter == " " and header[0] == "#"):
                body = {
                    number: row + [""] * (len(header) - len(row))
                    for number, row in rows.items()
                    if number > line and row != header and not _is_comment(row)
                }
                return Table(header, body, delimiter)
    return None


def _is_comment(row: list[str]) -> bool:
    return row[0].startswith("#") and not any(row[1:])


def write_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a table in which a spreadsheet finds no formula; tab-separated if the name ends in .tsv."""
    buffer = io.StringIO()
    writer = csv.writer(buffer, delimiter="\t" if path.suffix.lower() == ".tsv" else ",")
    writer.writerows([_as_text(cell) for cell in row] for row in ([header] if header else []) + list(rows))
    text = buffer.getvalue()
    with writing(path) as file:
        # Excel needs the byte-order mark to recognise UTF-8; other readers are spared it where they can be.
        file.write_bytes(text.encode("ascii" if text.isascii() else "utf-8-sig", "surrogateescape"))


def _as_text(cell: object) -> object:
    formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if formula and parse_number(str(cell)) is None else cell
