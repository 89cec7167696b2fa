"""A GeoTIFF's place on the map. A grid carries its file's tags, and its own world stays in pixels."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from torchmi.errors import InputError
from torchmi.image import Grid

Tags = Mapping[str, Any]

_CODES = {
    "scale": (33550, "d"),
    "tiepoints": (33922, "d"),
    "matrix": (34264, "d"),
    "keys": (34735, "H"),
    "numbers": (34736, "d"),
    "text": (34737, "s"),
}
_RASTER_TYPE, _GEOGRAPHIC, _PROJECTED, _USER_DEFINED = 1025, 2048, 3072, 32767
_PIXEL_IS_POINT = 2
_CITATIONS = (3073, 1026, 2049)
_FIRST_VERTICAL = 4096


def tags_in(page: Any) -> Tags | None:
    """The tags of a tifffile page that has a place."""
    found = {name: value for name, (code, _) in _CODES.items() if (value := page.tags.valueof(code)) is not None}
    if not found.keys() & {"tiepoints", "matrix"}:
        return None
    return {name: value if isinstance(value, str) else np.ravel(value).tolist() for name, value in found.items()}


def tags_for(grid: Grid) -> list[tuple[int, str, int, Any, bool]]:
    """The extra tags with which tifffile gives a picture on this grid its place."""
    full = grid.full or grid
    if not full.georeference or grid.ndim != 2:
        return []
    tags = dict(full.georeference)
    if not grid.matches(full):
        raster = _to_raster(tags)
        to_full = raster @ np.linalg.solve(full.affine, grid.affine) @ np.linalg.inv(raster)
        if "matrix" in tags:
            matrix = np.reshape(tags["matrix"], (4, 4)).astype(float)
            matrix[:, [0, 1, 3]] = matrix[:, [0, 1, 3]] @ to_full
            tags["matrix"] = matrix.ravel().tolist()
        if "scale" in tags:
            tags["scale"] = [*(np.diag(to_full)[:2] * tags["scale"][:2]).tolist(), *tags["scale"][2:]]
        if "tiepoints" in tags:
            ties = np.reshape(tags["tiepoints"], (-1, 6)).astype(float)
            ties[:, :2] = (ties[:, :2] - to_full[:2, 2]) / np.diag(to_full)[:2]
            tags["tiepoints"] = ties.ravel().tolist()
    if "text" in tags:
        tags["text"] = tags["text"].encode()
    return [(*_CODES[name], 0 if name == "text" else len(value), value, True) for name, value in tags.items()]


def between(grid: Grid, other: Grid) -> np.ndarray | None:
    """The matrix from one grid's indices to the other's at the same place on the map; None unless both have one."""
    first, second = grid.georeference, other.georeference
    if not first or not second or grid.ndim != 2 or other.ndim != 2:
        return None
    projections = _projection(first), _projection(second)
    if all(projections) and projections[0] != projections[1]:
        raise InputError(
            f"the projections differ: {_name(first)} and {_name(second)}; reproject one image first, as gdalwarp does"
        )
    to_map, from_map = _to_map(first), _to_map(second)
    return None if to_map is None or from_map is None else np.linalg.solve(from_map, to_map)


def _to_raster(tags: Tags) -> np.ndarray:
    """From (row, column) to the (x, y) that the tags count, from the first pixel's corner or from its centre."""
    shift = 0.0 if _keys(tags).get(_RASTER_TYPE) == _PIXEL_IS_POINT else 0.5
    return np.array([[0, 1, shift], [1, 0, shift], [0, 0, 1]])


def _to_map(tags: Tags) -> np.ndarray | None:
    """From (row, column) to the map; of control points, the nearest affine map. None if the tags do not say."""
    matrix, ties = np.eye(3), np.reshape(tags.get("tiepoints", ()), (-1, 6))
    if "matrix" in tags:
        matrix[:2] = np.reshape(tags["matrix"], (4, 4))[:2, [0, 1, 3]]
    elif "scale" in tags and len(ties):
        steps = np.array([tags["scale"][0], -tags["scale"][1]])
        matrix[:2] = np.column_stack([np.diag(steps), ties[0, 3:5] - steps * ties[0, :2]])
    elif len(ties) >= 3:
        matrix[:2] = np.linalg.lstsq(np.column_stack([ties[:, :2], np.ones(len(ties))]), ties[:, 3:5])[0].T
    else:
        return None
    return matrix @ _to_raster(tags) if np.isfinite(matrix).all() and np.linalg.det(matrix) else None


def _keys(tags: Tags) -> dict[int, Any]:
    keys, listed = {}, tags.get("keys", [])
    stores = {_CODES[name][0]: tags.get(name, ()) for name in ("keys", "numbers", "text")}
    for at in range(4, len(listed) - 3, 4):
        key, store, count, value = listed[at : at + 4]
        keys[key] = stores.get(store, ())[value : value + count] if store else value
    return keys


def _code(keys: dict[int, Any]) -> int | None:
    """EPSG's number for the projection, if it has one."""
    is_projected = any(_PROJECTED <= key < _FIRST_VERTICAL for key in keys)
    code = keys.get(_PROJECTED if is_projected else _GEOGRAPHIC)
    return None if code == _USER_DEFINED else code


def _projection(tags: Tags) -> object:
    """Equal for tags of one projection, however they word its name."""
    keys = _keys(tags)
    defining = (key for key in keys if _GEOGRAPHIC <= key < _FIRST_VERTICAL and key not in _CITATIONS)
    return _code(keys) or {key: keys[key] for key in defining}


def _name(tags: Tags) -> str:
    keys = _keys(tags)
    words = next((str(keys[key]).strip("|") for key in _CITATIONS if keys.get(key)), "")
    code = f"EPSG:{_code(keys)}" if _code(keys) else "user-defined"
    return f"{words} ({code})" if words else code
