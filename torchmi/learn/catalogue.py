"""Which files there are to train on, and which subjects are held out."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from torchmi.errors import InputError
from torchmi.io.files import reading, stem_of, suffix_of
from torchmi.io.images import SUFFIXES
from torchmi.io.pairs import locate
from torchmi.io.tables import column_key, find_table
from torchmi.io.text import read_text

_ROLES = ("fixed", "moving")
_COLUMNS = (*_ROLES, *(f"{role}_{part}" for part in ("mask", "labels") for role in _ROLES), "subject")


@dataclass(frozen=True)
class Files:
    """One scan, with its mask and labels if it has them."""

    image: Path
    mask: Path | None = None
    labels: Path | None = None


@dataclass(frozen=True)
class Subject:
    """What is held out together or not at all: a folder's scans of one person, or a table's pairs."""

    name: str
    scans: tuple[Files, ...] = ()
    pairs: tuple[tuple[Files, Files], ...] = ()


def read_folder(images: Path, masks: Path | None, labels: Path | None) -> list[Subject]:
    """The subjects of a folder, sorted by name. Files that begin with the same "sub-NAME" are one subject."""
    scans = _images_in(images)
    mask_of, labels_of = (_images_in(folder) if folder else {} for folder in (masks, labels))
    if masks and (missing := [name for name in scans if name not in mask_of]):
        raise InputError(f"{masks} has no mask named like {scans[missing[0]].name}")
    if labels and not scans.keys() & labels_of.keys():
        raise InputError(f"no file in {labels} is named like one in {images}")
    groups: dict[str, list[Files]] = {}
    for name, path in scans.items():
        subject = re.match(r"sub-[a-zA-Z0-9]+", name)
        files = Files(path, mask_of.get(name), labels_of.get(name))
        groups.setdefault(subject[0] if subject else name, []).append(files)
    return [Subject(name, scans=tuple(files)) for name, files in groups.items()]


def read_table(table: Path) -> list[Subject]:
    """The subjects of a CSV table of pairs, in its order. Rows that share a subject or a scan are one."""
    with reading(table) as path:
        found = find_table(read_text(path), _ROLES)
        if found is None or not {*map(column_key, found.header)} <= {"", *map(column_key, _COLUMNS)}:
            given = f"; not {found.header}" if found else ""
            raise InputError(f"columns must be fixed, moving and any of {', '.join(_COLUMNS[2:])}{given}")
        if not found.rows:
            raise InputError("the table lists no pairs")
        columns = {name: index for name in _COLUMNS if (index := found.column(column_key(name))) is not None}
        lines = list(found.rows)
        rows = [{name: cells[index] for name, index in columns.items()} for cells in found.rows.values()]
        pairs = [_pair(row, line, path.parent) for row, line in zip(rows, lines, strict=True)]
    # A scan that is in every row is an atlas, and belongs to no subject.
    atlases = set.intersection(*({files.image for files in pair} for pair in pairs))
    groups, first_row = DisjointSet(range(len(rows))), dict[object, int]()
    for index, (row, pair) in enumerate(zip(rows, pairs, strict=True)):
        for key in {row.get("subject", ""), *(files.image for files in pair)} - {"", *atlases}:
            groups.merge(index, first_row.setdefault(key, index))
    return [
        Subject(rows[group[0]].get("subject") or f"line {lines[group[0]]}", pairs=tuple(pairs[i] for i in group))
        for group in sorted(map(sorted, groups.subsets()))
    ]


def split(subjects: list[Subject], validation: float, seed: int) -> tuple[list[Subject], list[Subject]]:
    """Training and validation subjects. `validation` is a share below 1, or else a count."""
    count = int(validation) if validation >= 1 else int(np.ceil(validation * len(subjects) - 1e-9))
    if count >= len(subjects):
        raise InputError(
            f"holding out {count} of {len(subjects)} subjects leaves none to train on; "
            "pairs that share a scan count as one subject"
        )
    held_out = set(np.random.default_rng(seed).permutation(len(subjects))[:count])
    return (
        [subject for index, subject in enumerate(subjects) if index not in held_out],
        [subject for index, subject in enumerate(subjects) if index in held_out],
    )


def _images_in(folder: Path) -> dict[str, Path]:
    if not folder.is_dir():
        raise InputError(f"{folder}: no such folder")
    found: dict[str, Path] = {}
    for path in sorted(folder.iterdir()):
        # The voxels of a header-and-image pair are read through its header.
        if suffix_of(path) not in SUFFIXES or suffix_of(path).startswith(".img") or path.name.startswith("."):
            continue
        if found.setdefault(stem_of(path), path) != path:
            raise InputError(f"{folder} holds both {found[stem_of(path)].name} and {path.name}; keep one")
    if not found:
        raise InputError(f"{folder} holds no images (files such as NAME.nii.gz or NAME.png)")
    return found


def _pair(row: dict[str, str], line: int, folder: Path) -> tuple[Files, Files]:
    def path_in(column: str) -> Path | None:
        cell = row.get(column, "")
        path = locate(cell, folder).resolve()
        if cell and not path.exists():
            raise InputError(f"line {line}, {column}: no such file: {path}")
        return path if cell else None

    def files(role: str) -> Files:
        image = path_in(role)
        if image is None:
            raise InputError(f"line {line} has no {role} image")
        return Files(image, path_in(f"{role}_mask"), path_in(f"{role}_labels"))

    return files("fixed"), files("moving")
