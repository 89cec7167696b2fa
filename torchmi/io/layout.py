"""The files of a result folder. Free of torch, so that the command can refuse a folder at once."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from torchmi.errors import InputError
from torchmi.io.files import PathLike, check_format, protect, reading
from torchmi.io.text import read_text

FORMAT = 1

RECORD = "result.json"
TRANSFORM = "transform.tfm"
FIELD = "displacement.nii.gz"
REPORT = "report.png"
MOTION = "motion.csv"
WARPED, WARPED_PICTURE, WARPED_EXACT_PICTURE = "warped.nii.gz", "warped.png", "warped.tif"
NAMES = (RECORD, TRANSFORM, FIELD, REPORT, MOTION, WARPED, WARPED_PICTURE, WARPED_EXACT_PICTURE)


def is_result(path: Path) -> bool:
    """Whether `path` is meant as a result folder or its result.json."""
    return path.is_dir() or path.suffix.lower() == ".json"


def check_folder(folder: Path, inputs: Iterable[PathLike], overwrite: bool) -> None:
    """Refuse a folder in which a result would replace an input, or another result unasked."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise InputError(f"{nearest} is a file; a result needs a folder")
    files = [path / RECORD if path.is_dir() else path for path in map(Path, inputs)]
    protect([folder / name for name in NAMES], files, overwrite)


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
