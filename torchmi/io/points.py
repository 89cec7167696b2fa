"""Tables of world points. Free of torch."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torchmi.errors import InputError
from torchmi.io.files import PathLike, reading
from torchmi.io.tables import Table, find_table, split_rows, write_table
from torchmi.io.text import parse_number, read_text

SUFFIXES = (".csv", ".tsv", ".txt")


@dataclass(frozen=True)
class PointTable:
    """(N, D) points, and the columns of the table that they came from."""

    points: np.ndarray
    table: Table
    columns: list[int]

    def write(self, points: np.ndarray, path: Path) -> None:
        """Write the table again with other coordinates and its remaining columns as they were."""
        rows: list[list[object]] = [list(row) for row in self.table.rows.values()]
        for row, point in zip(rows, points.tolist(), strict=True):
            for column, coordinate in zip(self.columns, point, strict=False):
                row[column] = round(coordinate, 9)
        write_table(path, self.table.header, rows)


def read_points(path: PathLike, encoding: str | None = None) -> PointTable:
    """A table with columns x, y and, in 3-D, z; or one of just two or three numbers a row."""
    with reading(path) as file:
        text = read_text(file, encoding, score=lambda _: 0)
        if table := find_table(text, ("x", "y")):
            columns = [column for name in "xyz" if (column := table.column(name)) is not None]
        else:
            table = _bare_table(text)
            columns = list(range(len(next(iter(table.rows.values())))))
        if not table.rows:
            raise InputError("the table holds no points")
        points = [_point(table, line, columns) for line in table.rows]
        return PointTable(np.array(points), table, columns)


def _bare_table(text: str) -> Table:
    text = re.sub("#.*", "", text)
    for delimiter in (";", "\t", " ", ","):
        rows = split_rows(text, delimiter)
        for row in rows.values():
            while not row[-1]:
                row.pop()
        first = next(iter(rows.values()), [])
        if len(first) in (2, 3) and all(parse_number(cell) is not None and cell[-1] != "," for cell in first):
            return Table([], rows, delimiter)
    raise InputError("points need a header with columns x, y and z, or just two or three numbers a row")


def _point(table: Table, line: int, columns: list[int]) -> list[float]:
    row, width = table.rows[line], len(table.header or columns)
    if len(row) < width or any(row[width:]):
        raise InputError(f"line {line} has {len(row)} cells, not {width}")
    point = []
    for column in columns:
        # Among commas, "1,234" may well be a thousand.
        ambiguous = table.delimiter == "," and re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", row[column])
        number = parse_number(row[column], decimal_comma=not ambiguous)
        if number is None:
            raise InputError(f"line {line}: {row[column]!r} is not a coordinate; write it like -1234.5")
        point.append(number)
    return point
