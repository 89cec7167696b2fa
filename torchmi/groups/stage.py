"""Where tiles were taken: from a table, Fiji's TileConfiguration.txt, or a grid. Free of torch."""

from __future__ import annotations

import re
from collections.abc import Sequence
from numbers import Integral, Real
from pathlib import Path
from typing import Literal, NamedTuple, get_args

import numpy as np

from torchmi.errors import InputError
from torchmi.io.files import PathLike, reading
from torchmi.io.pairs import locate
from torchmi.io.tables import Table, find_table
from torchmi.io.text import parse_number, read_text

Order = Literal["rows", "columns", "snake-rows", "snake-columns"]
SUFFIXES = ".txt", ".csv", ".tsv"

_FIJI_TILE = re.compile(r"([^;]+);\s*([^;]*?)\s*;\s*\(([^()]*)\)")
_UNITS = "", "px", "pixels", "mm", "um", "μm", "nm"


class Listing(NamedTuple):
    """Tiles' files, their (N, D) positions, and the unit of those if the file says."""

    files: list[Path]
    positions: np.ndarray
    unit: str | None


def read_listing(path: PathLike, encoding: str | None = None) -> Listing:
    """A TileConfiguration.txt, or a table with the columns file, x, y and perhaps z."""
    with reading(path) as file:
        text = read_text(file, encoding, lambda _: 0)
        if table := find_table(text, ["file"]):
            rows, unit = _table_rows(table)
        elif re.search(r"(?mi)^\s*dim\s*=", text):
            rows, unit = _fiji_rows(text), "px"
        else:
            raise InputError("it is no TileConfiguration, which says dim = 2 or 3, and no row names a column file")
        if not rows:
            raise InputError("it lists no tiles")
        positions = []
        for line, (name, *cells) in rows.items():
            positions.append([parse_number(cell) for cell in cells])
            if not name or None in positions[-1] or len(cells) not in {len(positions[0])} & {2, 3}:
                raise InputError(f"line {line} should have a file and a number for each axis, not {[name, *cells]}")
        return Listing([locate(row[0], file.absolute().parent) for row in rows.values()], np.array(positions), unit)


def _table_rows(table: Table) -> tuple[dict[int, list[str]], str | None]:
    for unit in _UNITS:
        columns = [table.column("file"), *(table.column(axis + unit) for axis in "xyz")]
        if None not in columns[:3]:
            if long := [line for line, row in table.rows.items() if any(row[len(table.header) :])]:
                raise InputError(f"line {long[0]} has more cells than the header; quote any with {table.delimiter!r}")
            rows = {line: [row[each] for each in columns if each is not None] for line, row in table.rows.items()}
            return rows, unit or ("mm" if "mm" in table.header[columns[1] or 0].lower() else None)
    raise InputError("the columns x and y are missing; they may name one unit, as in x (um) and y (um)")


def _fiji_rows(text: str) -> dict[int, list[str]]:
    rows = {}
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        if not line or line.startswith("#") or re.fullmatch(r"(?i)(dim|multiseries)\s*=\s*\w+", line):
            continue
        if not (tile := _FIJI_TILE.fullmatch(line)):
            raise InputError(f"line {number} should be like tile.tif; ; (0.0, 0.0), not {line[:60]!r}")
        if tile[2]:
            raise InputError(f"line {number} names a series of a file; save each tile in a file of its own")
        rows[number] = [tile[1].strip(), *tile[3].split(",")]
    return rows


def fiji_text(names: Sequence[str], positions: np.ndarray) -> str:
    """A TileConfiguration.txt of (N, D) positions in pixels."""
    numbers = (", ".join(f"{value + 0:.3f}" for value in each) for each in positions)
    lines = (f"{name}; ; ({each})\n" for name, each in zip(names, numbers, strict=True))
    return f"dim = {positions.shape[1]}\n\n{''.join(lines)}"


def grid_steps(count: int, shape: Sequence[int], overlap: float | Sequence[float], order: Order) -> np.ndarray:
    """(count, 2): how far right and down each tile of a (rows, columns) grid lies, in tiles.

    >>> grid_steps(4, (2, 2), 0.25, "snake-rows").tolist()
    [[0.0, 0.0], [0.75, 0.0], [0.75, 0.75], [0.0, 0.75]]
    """
    if np.shape(shape) != (2,) or not all(isinstance(each, Integral) and each > 0 for each in shape):
        raise InputError(f"grid must be two whole numbers, (rows, columns); not {shape!r}")
    if shape[0] * shape[1] != count:
        raise InputError(
            f"a grid of {shape[0]} rows and {shape[1]} columns needs {shape[0] * shape[1]} tiles, not {count}"
        )
    shares = np.ravel(overlap).tolist()
    if len(shares) not in (1, 2) or not all(isinstance(each, Real) and 0 < float(each) < 1 for each in shares):
        raise InputError(f"overlap must be a share of a tile such as 0.1, or one across and one down; not {overlap!r}")
    if order not in get_args(Order):
        raise InputError(f"order must be one of {', '.join(get_args(Order))}; not {order!r}")
    length = shape[order.endswith("rows")]
    line, along = np.divmod(np.arange(count), length)
    along = np.where(order.startswith("snake") & (line % 2 == 1), length - 1 - along, along)
    return np.column_stack([along, line] if order.endswith("rows") else [line, along]) * (1 - np.array(shares))
