"""The files of a result folder. Free of torch, so that the command can refuse a folder at once."""

import json
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from torchmi.errors import InputError
from torchmi.io.files import Inputs, PathLike, check_format, protect, reading
from torchmi.io.text import read_text

FORMAT = 1

RECORD, GROUP_RECORD = "result.json", "group.json"
TRANSFORM = "transform.tfm"
FIELD = "displacement.nii.gz"
REPORT = "report.png"
MOTION = "motion.csv"
WARPED, WARPED_PICTURE, WARPED_EXACT_PICTURE = "warped.nii.gz", "warped.png", "warped.tif"
NAMES = (RECORD, TRANSFORM, FIELD, REPORT, MOTION, WARPED, WARPED_PICTURE, WARPED_EXACT_PICTURE)
# Lists a result's files while they move into place, so that what a killed run leaves is known to be ours.
UNFINISHED = ".torchmi-unfinished"

_RECORD_KINDS = {
    **{"matrix": list, "deformable": bool, "status": str, "reason": str | None, "settings": dict, "notes": dict},
    "files": [str],
    "sources": {str: str},
    "grids": {str: {"shape": [int], "affine": [[int | float]], "picture": bool, "calibrated": bool, "space": int}},
}


def is_result(path: Path) -> bool:
    """Whether `path` is meant as a result folder or its result.json."""
    return os.path.isdir(path) or path.suffix.lower() == ".json"  # noqa: PTH112 (never raises)


def as_inputs(names: Iterable[PathLike]) -> Inputs:
    """The files to be spared, among them the transform of each result that gives a start."""
    paths = [Path(name) for name in names]
    results = [_record_of(path).parent for path in paths if is_result(path)]
    return Inputs([*paths, *(folder / name for folder in results for name in (RECORD, TRANSFORM, FIELD))])


def check_folder(folder: Path, inputs: Inputs, overwrite: bool) -> None:
    """Refuse a folder in which a result would replace an input, someone else's file, or another result unasked."""
    protect([folder / name for name in NAMES], inputs, overwrite=True)
    own = own_files(folder)
    for name in NAMES:
        if name not in own and os.path.lexists(folder / name):
            said = "is no part of a torchmi result, so it is never replaced; move it, or choose another output"
            raise InputError(f"{folder / name} {said}")
    if (folder / RECORD).exists():
        protect([folder / RECORD], (), overwrite)


def own_files(folder: Path) -> set[str]:
    """The names of the files that a result, finished or not, has put in `folder`."""
    names: set[str] = set()
    with suppress(OSError):
        names.update((folder / UNFINISHED).read_text(errors="replace").split())
    with suppress(InputError):
        record = read_record(folder)
        names.update([RECORD, *(record.get("files") or _unlisted_files(record))])
    return names.intersection(NAMES)


def _unlisted_files(record: dict[str, Any]) -> list[str]:
    """Those of a result from before result.json listed them."""
    picture = record.get("grids", {}).get("fixed", {}).get("picture")
    names = [TRANSFORM, REPORT, WARPED, *([WARPED_PICTURE, WARPED_EXACT_PICTURE] if picture else [])]
    return names + [MOTION] * ("volumes" in record) + [FIELD] * bool(record.get("deformable"))


def _record_of(path: Path) -> Path:
    return path / RECORD if os.path.isdir(path) else path  # noqa: PTH112


def read_record(path: Path) -> dict[str, Any]:
    """The content of a result.json, given that file or its folder."""
    if os.access(path / GROUP_RECORD, os.F_OK) and not os.access(path / RECORD, os.F_OK):
        raise InputError(f"{path} holds a group of images; name the folder of one of them, inside it")
    with reading(_record_of(path)) as file:
        record = json.loads(read_text(file))
        if not isinstance(record, dict) or not {"format", "matrix"} <= record.keys():
            raise InputError("not a torchmi result")
        check_format(record["format"], FORMAT)
        _check_kind(record, _RECORD_KINDS, "")
        return record


def _check_kind(value: Any, kind: Any, name: str) -> None:
    """`kind` is a type, a list of one kind, or the kinds of a dict's values: by key, or under `str` for any."""
    if not isinstance(value, type(kind) if isinstance(kind, list | dict) else kind):
        raise InputError(f"it is malformed: {name.lstrip('.')} cannot be {json.dumps(value)[:60]}")
    if isinstance(kind, list):
        for item in value:
            _check_kind(item, kind[0], f"{name}[]")
    elif isinstance(kind, dict) and isinstance(value, dict):
        for key, item in value.items():
            _check_kind(item, kind.get(key, kind.get(str, object)), f"{name}.{key}")


def files_behind(transforms: Iterable[Path]) -> list[Path]:
    """What reading these transforms relies on, and the images that the results among them were made from."""
    files = []
    for path in transforms:
        files.append(path)
        if is_result(path):
            folder = _record_of(path).parent
            files += [folder / name for name in (RECORD, TRANSFORM, FIELD)]
            files += map(Path, read_record(path).get("sources", {}).values())
    return files
