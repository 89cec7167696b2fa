"""A group's folder. group.json names the files that are the group's, and says "pending" until they are all there."""

from __future__ import annotations

import json
import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from torchmi import __version__
from torchmi.errors import InputError
from torchmi.io import layout
from torchmi.io.files import Inputs, check_format, protect, reading, remove_partial, staging, writing
from torchmi.io.pairs import folder_name
from torchmi.io.tables import write_table
from torchmi.io.text import read_text
from torchmi.results.folder import new_folder, save_transforms
from torchmi.results.result import Result
from torchmi.transforms.matrices import is_linear

FORMAT = 1

TABLE, TILE_CONFIGURATION = "images.csv", "TileConfiguration.registered.txt"
# The finished registrations, from which a run resumes.
STEPS = ".torchmi-steps"
_SUFFIXES = ".nii.gz", ".tif", ".ome.tif", ".ome.zarr"
_COLUMNS = "name", "status", "reason", "folder", "file"


def files_of(kind: str) -> list[str]:
    """The names that a group may write, beside its members' folders."""
    return [layout.GROUP_RECORD, TABLE, layout.REPORT, TILE_CONFIGURATION, *(kind + suffix for suffix in _SUFFIXES)]


def read_record(folder: Path) -> dict[str, Any]:
    """The content of a folder's group.json; nothing if there is none."""
    if not os.path.lexists(folder / layout.GROUP_RECORD):
        return {}
    with reading(folder / layout.GROUP_RECORD) as file:
        record = json.loads(read_text(file))
        if not isinstance(record, dict) or not {"format", "kind", "files", "images"} <= record.keys():
            raise InputError("no group wrote it, so it is never replaced; move it, or choose another output")
        check_format(record["format"], FORMAT)
        # Only such names are ever removed.
        record["files"] = [name for name in files_of(folder_name(record["kind"], {})) if name in record["files"]]
        record["folders"] = [folder_name(each["folder"], {}) for each in record["images"] if each["folder"]]
        return record


def job_of(folder: Path) -> str | None:
    """What the group in a folder was made from, if there is one."""
    return read_record(folder).get("job")


def check_folder(folder: Path, kind: str, names: Sequence[str], sources: Sequence[Path], overwrite: bool) -> None:
    """Refuse a folder in which a group would replace an input, someone else's file, or another group unasked."""
    record, inputs = read_record(folder), Inputs(sources)
    for path in (folder / name for name in (*files_of(kind), *record.get("files", ()))):
        protect([path / "zarr.json" if path.is_dir() and path.suffix == ".zarr" else path], inputs, overwrite=True)
        if os.path.lexists(path) and path.name not in record.get("files", ()):
            said = "is no part of a torchmi group, so it is never replaced; move it, or choose another output"
            raise InputError(f"{path} {said}")
    if record and not overwrite:
        raise InputError(f"{folder} holds a group already; choose another output, or replace it with --overwrite")
    for path in (folder / name for name in dict.fromkeys([STEPS, *_folders(kind, names), *record.get("folders", ())])):
        if path.is_symlink():
            raise InputError(f"{path} is a link, which could lead outside the output folder")
        if path.exists():
            layout.check_folder(path, inputs, overwrite or path.name in record.get("folders", ()))


@contextmanager
def new_group_folder(
    folder: Path, head: dict[str, Any], names: Sequence[str], results: Sequence[Result], failed: Sequence[int]
) -> Iterator[Path]:
    """Yield a place for a group's own files, and add its table, its members' folders and group.json to them."""
    earlier, lost = read_record(folder), set(failed)
    images = [
        dict(zip(_COLUMNS, (name, result.status, result.reason, own, _file_of(result)), strict=True))
        | ({"status": "failed", "folder": None} if index in lost else {})
        for index, (name, own, result) in enumerate(zip(names, _folders(head["kind"], names), results, strict=True))
    ]
    remove_partial(folder)
    with staging(folder, last=layout.GROUP_RECORD) as stage:
        yield stage
        figures = list(dict.fromkeys(name for result in results for name in result.evidence))
        rows = [
            [*image.values(), *(f"{result.evidence[name]:.4g}" if name in result.evidence else "" for name in figures)]
            for image, result in zip(images, results, strict=True)
        ]
        write_table(stage / TABLE, [*_COLUMNS, *figures], rows)
        files = sorted([layout.GROUP_RECORD, *(path.name for path in stage.iterdir())])
        record = {"format": FORMAT, "torchmi": __version__, **head, "files": files, "images": images}
        _write_record(stage, record)
        _remove(folder, earlier)
        _write_record(folder, record | {"status": "pending"})
        for image, result in zip(images, results, strict=True):
            if image["folder"]:
                _save_member(result, folder / str(image["folder"]), warp=head["kind"] == "template")


def _file_of(result: Result) -> str | None:
    return str(result.sources["moving"]) if "moving" in result.sources else None


def _folders(kind: str, names: Sequence[str]) -> list[str]:
    taken = {name.casefold(): 1 for name in files_of(kind)}
    return [folder_name(name, taken) for name in names]


def _write_record(folder: Path, record: dict[str, Any]) -> None:
    with writing(folder / layout.GROUP_RECORD) as file:
        file.write_text(json.dumps(record, indent=2) + "\n", encoding="utf-8")


def _save_member(result: Result, folder: Path, warp: bool) -> None:
    details: dict[str, Any] = {"deformable": not is_linear(result.transform), "evidence": result.evidence}
    with new_folder(result, folder, True, warp, **details) as stage:
        save_transforms(result, stage)


def _remove(folder: Path, record: dict[str, Any]) -> None:
    """What an earlier group wrote, but for the group.json that says so."""
    for name in set(record.get("files", ())) - {layout.GROUP_RECORD}:
        if (path := folder / name).is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        path.unlink(missing_ok=True)
    for member in (folder / name for name in record.get("folders", ())):
        for name in sorted(layout.own_files(member), key=lambda name: name == layout.RECORD):
            (member / name).unlink(missing_ok=True)
        with suppress(OSError):
            member.rmdir()
