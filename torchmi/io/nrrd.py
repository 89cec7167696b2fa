"""NRRD files. ITK reads their voxels and geometry, but passes over units, kinds of axes and measurement frames."""

import itertools
import math
import os
import re
import tempfile
from pathlib import Path

import numpy as np

from torchmi.errors import InputError
from torchmi.image import Grid, Image
from torchmi.io import components, nrrd_keys, simpleitk
from torchmi.io.files import detached_file, suffix_of
from torchmi.io.voxels import as_array, colour_names, millimetres, seconds
from torchmi.objects import COLOURS

SUFFIXES = (".nrrd", ".nhdr")

_SPATIAL = ("domain", "space", "???", "none")
_SIGNS_IN_LPS = {"ras": (-1, -1, 1), "las": (1, -1, 1)}
_COLOUR_KINDS: dict[tuple[str, ...] | None, str] = {COLOURS[:3]: "RGB-color", COLOURS: "RGBA-color"}


def read(path: Path, max_voxels: int | None) -> Image:
    """The image in a .nrrd, or in a .nhdr and the files that it names."""
    lines = _header_lines(path)
    fields = _fields(lines)
    kinds = fields.get("kinds", "").lower().split()
    time_step = _time_step(fields, kinds)
    if _space(fields) in ("rast", "last", "lpst", "sxt", "3rht", "3lht"):
        changes, time_step = _without_time(fields, kinds)
        kinds = changes["kinds"].split()
    else:
        changes = {"kinds": " ".join(kind if kind in _SPATIAL else "list" for kind in kinds)}
    kind = next((kind for kind in kinds if kind not in _SPATIAL), "")
    if "space" in changes or kind == "time" or kind.endswith("matrix"):
        # SimpleITK opens no tensors, and takes time for a direction, so it gets a header that calls either a list.
        found = _read_changed(path, lines, changes, max_voxels)
    else:
        found = Image(simpleitk.read(path, "NrrdImageIO", max_voxels))
    if fields.get("encoding", "").lower() in ("gz", "gzip"):
        for file, skipped in _voxel_files(path, lines):
            simpleitk.check_sum(file, skipped + int(fields.get("lineskip", 0)))
    image = _with_meaning(found, kind, fields)
    notes = nrrd_keys.read(lines, math.prod(image.shape[image.ndim :]), _frame_in_lps(fields, image.ndim))
    image.metadata = {**found.metadata, **notes, **({"time_step": time_step} if time_step else {})}
    return image


def _with_meaning(image: Image, kind: str, fields: dict[str, str]) -> Image:
    grid = Grid(image.grid.shape, _in_millimetres(image.affine, fields))
    if "masked" in kind:
        # The first component is a confidence.
        image = Image(image.data[..., 1:], image.grid)
    if image.data.ndim == image.ndim:
        return Image(image.data, grid)
    if kind in ("list", "time"):
        return Image(image.data, grid, intent="series")
    if (image.channels and not kind.endswith("matrix")) or kind in ("rgb-color", "rgba-color", "3-color", "4-color"):
        return Image(image.data, grid, channels=colour_names(image.shape[-1]))
    intent = "lps-tensor" if kind.endswith("symmetric-matrix") else image.intent
    if intent is None or not components.fits(image, intent):
        return Image(image.data, grid)
    return Image(components.rotated(as_array(image), _frame_in_lps(fields, image.ndim), intent), grid, intent=intent)


def _header_lines(path: Path) -> list[bytes]:
    with path.open("rb") as stream:
        return list(iter(lambda: stream.readline(1 << 20).rstrip(b"\r\n"), b""))


def _fields(lines: list[bytes]) -> dict[str, str]:
    # A micro sign may be in Latin-1.
    texts = (line.decode("utf-8", "replace").replace("\ufffdm", "um") for line in lines)
    matches = (re.fullmatch(r"([\w ]+): (.*)", text) for text in texts)
    return {match[1].replace(" ", "").lower(): match[2].strip() for match in matches if match}


def _space(fields: dict[str, str]) -> str:
    """The initials of the world's name."""
    space = fields.get("space", "").lower()
    return "".join(word[0] for word in space.split("-")) if "-" in space else space


def _quoted(text: str) -> list[str]:
    return re.findall(r'"([^"]*)"', text)


def _time_step(fields: dict[str, str], kinds: list[str]) -> float:
    """The seconds along an axis that is called time, or has a unit of time; 0 if there is none."""
    units = _quoted(fields.get("units", "")) or [""] * len(kinds)
    for kind, step, unit in zip(kinds, fields.get("spacings", "").split(), units, strict=False):
        if (duration := abs(float(step)) * seconds(unit or "s" * (kind == "time"))) > 0:
            return duration
    return 0.0


def _without_time(fields: dict[str, str], kinds: list[str]) -> tuple[dict[str, str], float]:
    """The fields that make a list of a world's fourth axis, because ITK brings only 3-D worlds into LPS; its step."""

    def vectors(name: str) -> list[list[float]]:
        found = re.findall(r"\((.*?)\)|none", fields.get(name, ""))
        return [[*map(float, vector.split(","))] if vector else [0.0] * 4 for vector in found]

    def spell(rows: list[list[float]]) -> str:
        return " ".join(str(tuple(row[:3])).replace(" ", "") for row in rows)

    steps = vectors("spacedirections")
    spatial = [any(step[:3]) for step in steps]
    if sum(spatial) != 3 or len(steps) > 4 or any(step[3] for step in steps if any(step[:3])):
        raise InputError("a space with time is read if three axes run through space alone, and there is one other")
    name = fields["space"].lower()
    changes = {
        "space": name.removesuffix("-time") if "-" in name else name[:3],
        "kinds": " ".join("domain" if in_space else "list" for in_space in spatial),
        "space directions": " ".join(spell([step]) if any(step[:3]) else "none" for step in steps),
        "space origin": spell(vectors("spaceorigin")),
        **dict.fromkeys(("space units", "measurement frame"), ""),
    }
    unit = "".join(_quoted(fields.get("spaceunits", ""))[3:]) or "s"
    return changes, max(abs(step[3]) for step in steps) * seconds(unit)


def _voxel_files(path: Path, lines: list[bytes]) -> list[tuple[Path, int]]:
    """Each file that holds voxels, with the number of lines of this header in it."""
    at = next((index for index, line in enumerate(lines) if re.match(rb"(?i)data ?file:", line)), None)
    if at is None:
        return [(path, len(lines) + 1)]
    names = [os.fsdecode(lines[at].partition(b":")[2]).strip()]
    if re.fullmatch(r"LIST( \d)?", names[0]):
        names = [*map(os.fsdecode, lines[at + 1 :])]
    elif pattern := re.fullmatch(r"(.*%.*?) +(-?\d+) +(-?\d+) +(-?\d+)( \d)?", names[0]):
        first, last, step = map(int, pattern.groups()[1:4])
        names = [pattern[1] % number for number in range(first, last + (1 if step > 0 else -1), step)]
    return [(path.absolute().parent / name, 0) for name in names]


def _read_changed(path: Path, lines: list[bytes], changes: dict[str, str], max_voxels: int | None) -> Image:
    """The image under a header with other fields, and without those that are empty."""
    files, skipped = zip(*_voxel_files(path, lines), strict=True)
    fields = _fields(lines)
    changes = changes | {"line skip": str(skipped[0] + int(fields.get("lineskip", 0)))}
    names = "|".join(name.replace(" ", " ?") for name in (*changes, "data file")).encode()
    header = itertools.takewhile(lambda line: not re.match(rb"(?i)data ?file: *LIST( \d)?$", line), lines)
    kept = [line for line in header if not re.match(rb"(?i)(%s):" % names, line)]
    kept += [f"{name}: {value}".encode() for name, value in changes.items() if value]
    with tempfile.TemporaryDirectory() as folder:
        for index, file in enumerate(files):
            simpleitk.alias(file, Path(folder, str(index)))
        axes_in_each = re.search(r"(?:LIST|(?: +-?\d+){3})( \d)$", fields.get("datafile", ""))
        listed = f"%d 0 {len(files) - 1} 1{axes_in_each[1] if axes_in_each else ''}" if len(files) > 1 else "0"
        Path(folder, "a.nhdr").write_bytes(b"\n".join([*kept, f"data file: {listed}".encode(), b""]))
        return Image(simpleitk.read(Path(folder, "a.nhdr"), "NrrdImageIO", max_voxels))


def _in_millimetres(affine: np.ndarray, fields: dict[str, str]) -> np.ndarray:
    """Units belong to the world's axes, or to the array's if the file has no world."""
    stated = _quoted(fields.get("spaceunits") or fields.get("units", ""))
    if "spaceunits" not in fields and "kinds" in fields:
        kinds = fields["kinds"].lower().split()
        stated = [unit for unit, kind in zip(stated, kinds, strict=False) if kind in _SPATIAL]
    scales = np.ones(len(affine))
    for axis, unit in enumerate(stated[: len(affine) - 1]):
        scales[axis] = millimetres(unit) or 1.0
    return scales[:, None] * affine


def _frame_in_lps(fields: dict[str, str], ndim: int) -> np.ndarray:
    frame = np.array(re.findall(r"[^\s(),]+", fields.get("measurementframe", "")), np.float64)
    side = math.isqrt(frame.size)
    frame = frame.reshape(side, side).T[:ndim, :ndim] if frame.size == side**2 >= ndim**2 else np.eye(ndim)
    return np.diag(_SIGNS_IN_LPS.get(_space(fields)[:3], (1, 1, 1))[:ndim]) @ frame


def write(image: Image, path: Path, time_step: float | None = None) -> None:
    """Write (*spatial[, T]) voxels, with the kind of their last axis."""
    kind = _COLOUR_KINDS.get(image.channels, "list")
    if image.intent in components.INTENTS:
        tensor = image.intent.endswith("tensor")
        image = components.convert(image, "lps-tensor" if tensor else "vector")
        kind = f"{image.ndim}D-symmetric-matrix" if tensor else "vector"
    voxels, ndim, detached = simpleitk.stored_voxels(image, path), image.ndim, suffix_of(path) == ".nhdr"
    *steps, origin = (
        f"({','.join(map(repr, column))})" for column in (simpleitk.lps_flip(ndim) @ image.affine + 0.0)[:-1].T.tolist()
    )
    extra = voxels.ndim - ndim
    timing = [f"spacings: {time_step}{' nan' * ndim}", 'units: "s"' + ' ""' * ndim] if time_step and extra else []
    lines = [
        "NRRD0005" if "gradients" in image.metadata else "NRRD0004",
        f"type: {({'float32': 'float', 'float64': 'double'}).get(voxels.dtype.name, voxels.dtype.name)}",
        f"dimension: {voxels.ndim}",
        "space: left-posterior-superior" if ndim == 3 else "space dimension: 2",
        f"sizes: {' '.join(map(str, voxels.shape))}",
        f"space directions: {' '.join(['none'] * extra + steps)}",
        f"kinds: {' '.join([kind] * extra + ['domain'] * ndim)}",
        "endian: little",
        "encoding: raw",
        f"space origin: {origin}",
        *timing * (kind == "list"),
        *nrrd_keys.lines_of(image),
        f"data file: ./{detached_file(path).name}" if detached else "",
    ]
    simpleitk.write(lines, voxels, path, detached)
