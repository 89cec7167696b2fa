"""Tables of image pairs, which a batch works through and a network trains on. Free of torch."""

import os
import re
import unicodedata
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path

from torchmi.errors import InputError
from torchmi.io.files import PathLike, reading, stem_of
from torchmi.io.tables import Table, column_key, find_table
from torchmi.io.text import read_text

ROLES = ("fixed", "moving", "fixed_mask", "moving_mask", "rigid_mask", "initial")
SUMMARY, PAGE = "summary.csv", "summary.html"

_DEVICES = r"(?i)(con|prn|aux|nul|com\d|lpt\d)(\..*)?"
_LONGEST_NAME_BYTES = 120


@dataclass(frozen=True)
class Row:
    """One row of a table of pairs.

    Args:
        line: its number in the file.
        cells: those that are not empty, as written, by column.
        files: the absolute paths that the cells mean, in the columns that hold files.
        problem: why the row cannot be used.
    """

    line: int
    cells: dict[str, str]
    files: dict[str, Path]
    problem: str | None


@dataclass(frozen=True)
class Pair:
    """One pair of a batch.

    Args:
        name: as the user wrote it, or else made from the moving image's path.
        folder: the name made safe and unique, for the result's folder.
        files: absolute paths by role.
        problem: why the row cannot be used.
    """

    name: str
    folder: str
    files: dict[str, Path]
    problem: str | None = None


def read_rows(path: PathLike, files: Sequence[str], texts: Sequence[str], encoding: str | None = None) -> list[Row]:
    """The rows of a table with the columns fixed and moving, and any of the columns `files` and `texts`.

    Other columns are ignored, with a warning if one looks meant for a column that the table lacks.
    """
    with reading(path) as file:
        base, paths = file.absolute().parent, (*ROLES[:2], *files)
        table = find_table(read_text(file, encoding, lambda text: _files_found(text, base)), ROLES[:2])
        if table is None:
            raise InputError("no row names the columns fixed and moving")
        if not table.rows:
            raise InputError("the table lists no pairs")
        columns = {name: index for name in (*paths, *texts) if (index := table.column(column_key(name))) is not None}
        absent = [name for name in (*files, *texts) if name not in columns]
        for index, heading in enumerate(table.header):
            if index not in columns.values() and (meant := _meant(heading, absent)):
                warnings.warn(f"{file}: column {heading!r} is ignored; use {' or '.join(meant)}", stacklevel=2)
        rows = []
        for line, row in table.rows.items():
            cells = {name: row[index] for name, index in columns.items() if row[index]}
            located = {name: locate(cell, base) for name, cell in cells.items() if name in paths}
            rows.append(Row(line, cells, located, _problem(table, line, located)))
        return rows


def read_pairs(path: PathLike, encoding: str | None = None) -> list[Pair]:
    """The pairs of a table with columns fixed and moving; optionally name, the masks and initial."""
    pairs, taken = [], {SUMMARY: 1, PAGE: 1}
    for row in read_rows(path, ROLES[2:], ("name",), encoding):
        name = row.cells.get("name") or _default_name(row.cells.get("moving", f"line-{row.line}"))
        pairs.append(Pair(name, folder_name(name, taken), row.files, row.problem))
    return pairs


def locate(written: str, base: Path) -> Path:
    """The file that a table or config in `base` means, even if it was written on another system."""
    spellings = [written, written.replace("\\", "/")]
    spellings += [unicodedata.normalize(form, spellings[1]) for form in ("NFC", "NFD")]
    # Under an ASCII locale, Python can name a UTF-8 file only by its escaped bytes.
    spellings = [os.fsdecode(spelling.encode()) for spelling in spellings]
    paths = [base / os.path.expanduser(spelling) for spelling in spellings]  # noqa: PTH111 (never raises)
    return next((path for path in paths if os.access(path, os.F_OK)), paths[0])


def _meant(heading: str, names: list[str]) -> list[str]:
    """The columns of which a heading may be a misspelling, or another wording such as "brain mask"."""
    key = column_key(heading)
    close = get_close_matches(key, map(column_key, names), 1, 0.8)
    misspelt = [name for name in names if column_key(name) in close]
    # A batch's "name" decides only a folder, and many headings hold that word.
    return misspelt or [name for name in names if name != "name" and name.split("_")[-1].rstrip("s") in key]


def _files_found(text: str, base: Path) -> int:
    table = find_table(text, ROLES[:2])
    cells = {cell for row in table.rows.values() for cell in row if not cell.isascii()} if table else set()
    return sum(os.access(locate(cell, base), os.F_OK) for cell in cells)


def _problem(table: Table, line: int, files: dict[str, Path]) -> str | None:
    if any(table.rows[line][len(table.header) :]):
        return f"line {line} has more cells than the header; quote any that holds {table.delimiter!r}"
    missing = [role for role in ROLES[:2] if role not in files]
    return f"line {line} has no {missing[0]} image" if missing else None


def _default_name(moving: str) -> str:
    # Cohorts often repeat a file name under one folder per subject.
    *folders, file = [part for part in re.split(r"[/\\]", moving) if part.strip(".")][-3:] or ["pair"]
    return "_".join([*folders, stem_of(Path(file))])


def folder_name(name: str, taken: dict[str, int]) -> str:
    """A name made safe and unique. `taken` has those in use, each with the last number that a repeat of it got."""
    safe = re.sub(r'[\x00-\x1f<>:"/\\|?*]', "_", unicodedata.normalize("NFC", name))
    safe = safe.encode()[:_LONGEST_NAME_BYTES].decode(errors="ignore").strip(". ") or "pair"
    if re.fullmatch(_DEVICES, safe) or safe.startswith(("=", "+", "-", "@")):
        safe = f"_{safe}"
    safe = os.fsdecode(safe.encode())
    unique, key = safe, safe.casefold()
    while unique.casefold() in taken:
        taken[key] += 1
        unique = f"{safe}-{taken[key]}"
    taken[unique.casefold()] = 1
    return unique
