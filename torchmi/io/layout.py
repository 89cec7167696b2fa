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

RECORD = "result.json"
TRANSFORM = "transform.tfm"
FIELD = "displacement.nii.gz"
REPORT = "report.png"
MOTION = "motion.csv"
WARPED, WARPED_PICTURE, WARPED_EXACT_PICTURE = "warped.nii.gz", "warped.png", "warped.tif"
NAMES = (RECORD, TRANSFORM, FIELD, REPORT, MOTION, WARPED, WARPED_PICTURE, WARPED_EXACT_PICTURE)
# Lists a result's files while they move into place, so that what a killed run leaves is known to be ours.
UNFINISHED = ".torchmi-unfinished"


def is_result(path: Path) -> bool:
    """Whether `path` is meant as a result folder or its result.json."""
    return path.is_dir() or path.suffix.lower() == ".json"


def as_inputs(names: Iterable[PathLike]) -> Inputs:
    """The files to be spared, among them the transform of each result that gives a start."""
    paths = [Path(name) for name in names]
    results = [path if path.is_dir() else path.parent for path in paths if os.access(path, os.F_OK) and is_result(path)]
    return Inputs([*paths, *(folder / name for folder in results for name in (RECORD, TRANSFORM, FIELD))])


def check_folder(folder: Path, inputs: Inputs, overwrite: bool) -> None:
    """Refuse a folder in which a result would replace an input, someone else's file, or another result unasked."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise InputError(f"{nearest} is a file; a result needs a folder")
    protect([folder / name for name in NAMES], inputs, overwrite=True)
    own = own_files(folder)
    for name in NAMES:
        if name not in own and os.path.lexists(folder / name):
            said = "is no part of a torchmi result, so it is never replaced; move it, or choose another output"
            raise InputError(f"{folder / name} {said}")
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


def read_record(path: Path) -> dict[str, Any]:
    """The content of a result.json, given that file or its folder."""
    with reading(path / RECORD if path.is_dir() else path) as file:
        record = json.loads(read_text(file))
        if not isinstance(record, dict) or not {"format", "matrix"} <= record.keys():
            raise InputError("not a torchmi result")
        check_format(record["format"], FORMAT)
        return record


def files_behind(transforms: Iterable[Path]) -> list[Path]:
    """What reading these transforms relies on, and the images that the results among them were made from."""
    files = []
    for path in transforms:
        files.append(path)
        if is_result(path):
            folder = path if path.is_dir() else path.parent
            files += [folder / name for name in (RECORD, TRANSFORM, FIELD)]
            files += map(Path, read_record(path).get("sources", {}).values())
    return files
