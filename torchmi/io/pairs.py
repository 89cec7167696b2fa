"""The table of image pairs that a batch works through. Free of torch."""

import os
import re
import unicodedata
import warnings
from dataclasses import dataclass
from pathlib import Path

from torchmi.errors import InputError
from torchmi.io.files import PathLike, reading, stem_of
from torchmi.io.tables import Table, column_key, find_table
from torchmi.io.text import read_text

ROLES = ("fixed", "moving", "fixed_mask", "moving_mask", "initial")
SUMMARY = "summary.csv"

_DEVICES = r"(?i)(con|prn|aux|nul|com\d|lpt\d)(\..*)?"
_LONGEST_NAME_BYTES = 120


@dataclass(frozen=True)
class Pair:
    """One row of the table.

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


def read_pairs(path: PathLike, encoding: str | None = None) -> list[Pair]:
    """The rows of a table with columns fixed and moving; optionally name, the masks and initial."""
    with reading(path) as file:
        base = file.absolute().parent
        table = find_table(read_text(file, encoding, lambda text: _files_found(text, base)), ROLES[:2])
        if table is None:
            raise InputError("no row names the columns fixed and moving")
        if not table.rows:
            raise InputError("the table lists no pairs")
        columns = {role: table.column(column_key(role)) for role in ("name", *ROLES)}
        for index, heading in enumerate(table.header):
            if "mask" in heading.casefold() and index not in columns.values():
                warnings.warn(f"{file}: column {heading!r} is ignored; use fixed_mask or moving_mask", stacklevel=2)
        pairs, taken = [], {SUMMARY}
        for line, row in table.rows.items():
            cells = {role: row[index] for role, index in columns.items() if index is not None and row[index]}
            name = cells.pop("name", None) or _default_name(cells.get("moving", f"line-{line}"))
            files = {role: locate(cell, base) for role, cell in cells.items()}
            pairs.append(Pair(name, _folder_name(name, taken), files, _problem(table, line, files)))
        return pairs


def locate(written: str, base: Path) -> Path:
    """The file that a table or config in `base` means, even if it was written on another system."""
    spellings = [written, written.replace("\\", "/")]
    spellings += [unicodedata.normalize(form, spellings[1]) for form in ("NFC", "NFD")]
    # Under an ASCII locale, Python can name a UTF-8 file only by its escaped bytes.
    spellings = [os.fsdecode(spelling.encode()) for spelling in spellings]
    paths = [base / os.path.expanduser(spelling) for spelling in spellings]  # noqa: PTH111 (never raises)
    return next((path for path in paths if os.access(path, os.F_OK)), paths[0])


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


def _folder_name(name: str, taken: set[str]) -> str:
    safe = re.sub(r'[\x00-\x1f<>:"/\\|?*]', "_", unicodedata.normalize("NFC", name))
    safe = safe.encode()[:_LONGEST_NAME_BYTES].decode(errors="ignore").strip(". ") or "pair"
    if re.fullmatch(_DEVICES, safe) or safe.startswith(("=", "+", "-", "@")):
        safe = f"_{safe}"
    safe = os.fsdecode(safe.encode())
    unique, count = safe, 1
    while unique.casefold() in taken:
        count += 1
        unique = f"{safe}-{count}"
    taken.add(unique.casefold())
    return unique
