"""GeoJSON annotations as QuPath writes them: in pixels at full resolution, from the first pixel's corner.

Free of torch.
"""

import json
import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from torchmi.errors import InputError
from torchmi.io.files import PathLike, expanded, reading, suffix_of, writing
from torchmi.io.text import read_text

Move = Callable[[np.ndarray], np.ndarray]
"""From (N, 2) pixels, where the first one's centre is 0, to the same in the other picture."""

# How many lists lie around a position.
_DEPTHS = {"Point": 0, "MultiPoint": 1, "LineString": 1, "MultiLineString": 2, "Polygon": 2, "MultiPolygon": 3}
_PARTS = {
    "FeatureCollection": ("features",),
    "Feature": ("geometry", "nucleusGeometry"),
    "GeometryCollection": ("geometries",),
}
# In pixels. An edge that a deformation bends further gets a vertex.
_MOST_BEND = 0.5
_MOST_HALVINGS = 10


def is_geojson(name: object) -> bool:
    """Whether a file has GeoJSON's name, or is a .json that is not Slicer's."""
    if not isinstance(name, str | Path) or (suffix := suffix_of(path := expanded(name))) not in (".geojson", ".json"):
        return False
    with suppress(OSError), path.open("rb") as stream:
        start = stream.read(1 << 16).replace(b"\0", b"")
        return suffix == ".geojson" or (
            b'"markups"' not in start and (b'"Feature' in start or b'"coordinates"' in start)
        )
    return suffix == ".geojson"


@dataclass(frozen=True)
class Annotations:
    """A file's content, and within it each list of positions, with whether edges join them."""

    content: Any
    lines: list[tuple[list[list[float]], bool]]

    @property
    def points(self) -> np.ndarray:
        """(N, 2), where the first pixel's centre is 0."""
        return np.array([position[:2] for line, _ in self.lines for position in line], float).reshape(-1, 2) - 0.5

    def write(self, move: Move, bends: bool, path: PathLike) -> None:
        """Move every position, in place, and write the file. If the move `bends` edges, they gain vertices."""
        if suffix_of(Path(path)) not in (".geojson", ".json"):
            raise InputError(f"{path}: the name of annotations ends in .geojson or .json")
        positions = [position for line, _ in self.lines for position in line]
        owners = np.repeat(np.arange(len(self.lines)), [len(line) for line, _ in self.lines])
        points, known = self.points, np.arange(len(positions))
        moved = move(points) if positions else points
        is_joined = np.array([joined and bends for _, joined in self.lines], bool)
        edges = np.flatnonzero((owners[:-1] == owners[1:]) & is_joined[owners[:-1]])
        for _ in range(_MOST_HALVINGS):
            # An edge that bends both ways may have its middle in place.
            shares = np.array([0.25, 0.5, 0.75])[:, None, None]
            along, straight = ((1 - shares) * each[edges] + shares * each[edges + 1] for each in (points, moved))
            found = move(along.reshape(-1, 2)).reshape(along.shape) if len(edges) else along
            bent = (np.linalg.norm(found - straight, axis=-1) > _MOST_BEND).any(0)
            at = edges[bent] + 1
            points, moved = np.insert(points, at, along[1, bent], 0), np.insert(moved, at, found[1, bent], 0)
            owners, known = np.insert(owners, at, owners[at]), np.insert(known, at, known[at])
            edges = ((at + np.arange(len(at)))[:, None] + [-1, 0]).ravel()
        if not np.isfinite(moved).all():
            raise InputError("some annotations have no place in the other picture")
        rests = [position[2:] for position in positions]
        found_lines: list[list[list[float]]] = [[] for _ in self.lines]
        for owner, point, index in zip(owners.tolist(), (moved + 0.5).round(3).tolist(), known.tolist(), strict=True):
            found_lines[owner].append(point + rests[index])
        for (line, joined), new in zip(self.lines, found_lines, strict=True):
            if joined:
                line[:] = new
            else:
                for position, point in zip(line, new, strict=True):
                    position[:] = point
        with writing(path) as file:
            file.write_text(json.dumps(self.content) + "\n", "utf-8")


def read_annotations(path: PathLike) -> Annotations:
    """A collection, a list of features, or one feature or geometry."""
    with reading(path) as file:
        content = json.loads(read_text(file))
        if isinstance(content, dict) and content.get("crs"):
            raise InputError("its coordinates are on a map, and only those in pixels are moved")
        return Annotations(content, list(_lines(content)))


def _lines(node: Any) -> Iterator[tuple[list[list[float]], bool]]:
    if isinstance(node, list) or node is None:
        for each in node or ():
            yield from _lines(each)
        return
    kind = node.get("type") if isinstance(node, dict) else None
    if kind not in _DEPTHS and kind not in _PARTS:
        raise InputError(f"it is not GeoJSON: {json.dumps(node)[:60]} is no feature or geometry")
    # Neither holds after a turn. QuPath would draw an upright ellipse in place of the outline.
    for stale in ("bbox", "isEllipse"):
        node.pop(stale, None)
    if kind in _PARTS:
        yield from _lines([node.get(part) for part in _PARTS[kind]])
        return
    lines = [node.get("coordinates")] if _DEPTHS[kind] or node.get("coordinates") == [] else [[node.get("coordinates")]]
    for _ in range(_DEPTHS[kind] - 1):
        lines = [inner for outer in lines for inner in (outer if isinstance(outer, list) else [None])]
    for line in lines:
        if not isinstance(line, list) or not all(map(_is_position, line)):
            raise InputError(f"the coordinates of a {kind} are malformed: {json.dumps(line)[:60]}")
        yield line, "Point" not in kind


def _is_position(value: Any) -> bool:
    is_pair = isinstance(value, list) and len(value) > 1 and {type(value[0]), type(value[1])} <= {int, float}
    return is_pair and math.isfinite(value[0] + value[1])
