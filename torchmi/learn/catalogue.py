"""Which files there are to train on, and which subjects are held out."""

from __future__ import annotations

import glob
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from torchmi.errors import InputError
from torchmi.image import Image
from torchmi.io import points
from torchmi.io.files import stem_of, suffix_of
from torchmi.io.images import SUFFIXES, load
from torchmi.io.pairs import Row, read_rows
from torchmi.registration.network.preparation import split_channels

_ROLES = ("fixed", "moving")
_FILES = tuple(f"{role}_{part}" for part in ("mask", "labels", "landmarks") for role in _ROLES)
_CONTRASTS = tuple(f"{role}_{number}" for number in range(2, 10) for role in _ROLES)


@dataclass(frozen=True)
class Files:
    """One scan, with its mask, labels, landmarks and further contrasts if it has them."""

    image: Path
    mask: Path | None = None
    labels: Path | None = None
    landmarks: Path | None = None
    contrasts: tuple[Path, ...] = ()

    def read(self, all_channels: bool) -> list[Image]:
        """The image of each of the network's channels."""
        images = [load(path) for path in (self.image, *self.contrasts)]
        return [part for image in images for part in split_channels(image)] if all_channels else images


@dataclass(frozen=True)
class Subject:
    """What is held out together or not at all: a folder's scans of one person, or a table's pairs."""

    name: str
    scans: tuple[Files, ...] = ()
    pairs: tuple[tuple[Files, Files], ...] = ()


def is_pattern(path: Path) -> bool:
    """Whether a path stands for many files, by its stars."""
    return "*" in str(path) and not path.exists()


def read_folder(
    images: Path, masks: Path | None, labels: Path | None, landmarks: Path | None = None, contrasts: Sequence[Path] = ()
) -> list[Subject]:
    """The subjects of a folder or pattern, sorted by name. Files of the same "sub-NAME" are one subject."""
    scans = _images_in(images)
    mask_of, labels_of = _beside(images, scans, masks, "mask"), _beside(images, scans, labels)
    landmarks_of = _beside(images, scans, landmarks, suffixes=points.SUFFIXES)
    contrast_of = [_beside(images, scans, folder, "contrast") for folder in contrasts]
    others = {path for found in (mask_of, labels_of, *contrast_of) for path in found.values()}
    if both := sorted({*scans.values()} & others):
        raise InputError(
            f"{images} takes in {both[0].name}, which is also a mask or labels or a contrast; narrow it by a pattern"
        )
    # Folders name the subject only where the pattern leaves them open.
    depth = next((index for index, part in enumerate(images.parts) if "*" in part), -1) if is_pattern(images) else -1
    groups: dict[str, list[Files]] = {}
    for name, path in scans.items():
        subject = re.search(r"(?:^|/)(sub-[a-zA-Z0-9]+)", "/".join(path.parts[depth:]))
        further = tuple(found[name] for found in contrast_of)
        files = Files(path, mask_of.get(name), labels_of.get(name), landmarks_of.get(name), further)
        groups.setdefault(subject[1] if subject else name, []).append(files)
    return [Subject(name, scans=tuple(files)) for name, files in groups.items()]


def read_table(table: Path) -> list[Subject]:
    """The subjects of a CSV table of pairs, in its order. Rows that share a subject or a scan are one."""
    rows = read_rows(table, _FILES + _CONTRASTS, ("subject",))
    pairs = [_pair(row, table) for row in rows]
    # A scan that is in every row is an atlas, and belongs to no subject.
    atlases = set.intersection(*({files.image for files in pair} for pair in pairs))
    groups, first_row = DisjointSet(range(len(rows))), dict[object, int]()
    for index, (row, pair) in enumerate(zip(rows, pairs, strict=True)):
        for key in {row.cells.get("subject", ""), *(files.image for files in pair)} - {"", *atlases}:
            groups.merge(index, first_row.setdefault(key, index))
    names = [row.cells.get("subject", f"line {row.line}") for row in rows]
    return [
        Subject(names[group[0]], pairs=tuple(pairs[index] for index in group))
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


def _images_in(source: Path, suffixes: Sequence[str] = SUFFIXES) -> dict[str, Path]:
    """The images of a folder by their names, or those of a pattern by what its stars match."""
    if is_pattern(source):
        pieces = re.split(r"\*+", str(source))
        stars = re.compile("(.*)".join(map(re.escape, pieces)), re.DOTALL | re.IGNORECASE)
        paths = sorted(map(Path, glob.glob("*".join(map(glob.escape, pieces)))))  # noqa: PTH207 (may be absolute)
        names = ["/".join(found.groups()) for path in paths if (found := stars.fullmatch(str(path)))]
    elif source.is_dir():
        paths = sorted(source.iterdir())
        names = [stem_of(path) for path in paths]
    else:
        raise InputError(f"{source}: no such folder")
    images: dict[str, Path] = {}
    for name, path in zip(names, paths, strict=True):
        # The voxels of a header-and-image pair are read through its header.
        if suffix_of(path) not in suffixes or suffix_of(path).startswith(".img") or path.name.startswith("."):
            continue
        if images.setdefault(name, path) != path:
            raise InputError(f"{source} holds both {images[name].name} and {path.name}; keep one")
    if not images:
        wanted = "images (files such as NAME.nii.gz or NAME.png)" if suffixes is SUFFIXES else "tables such as NAME.csv"
        raise InputError(f"{source} holds no {wanted}")
    return images


def _beside(
    images: Path, scans: dict[str, Path], folder: Path | None, needed: str = "", suffixes: Sequence[str] = SUFFIXES
) -> dict[str, Path]:
    """The file in `folder` of each scan that has one. `needed` is its name if every scan must."""
    if folder is None:
        return {}
    others = _images_in(folder, suffixes)
    found = {name: file for name, path in scans.items() if (file := others.get(name) or others.get(stem_of(path)))}
    if needed and (missing := [name for name in scans if name not in found]):
        raise InputError(f"{folder} has no {needed} named like {scans[missing[0]].name}")
    if not found:
        raise InputError(f"no file in {folder} is named like one in {images}")
    return found


def _pair(row: Row, table: Path) -> tuple[Files, Files]:
    if row.problem:
        raise InputError(f"{table}: {row.problem}")
    paths = {column: path.resolve() for column, path in row.files.items()}
    for column, path in paths.items():
        if not path.exists():
            raise InputError(f"{table}: line {row.line}, {column}: no such file: {path}")
    fixed, moving = (
        Files(
            paths[role],
            paths.get(f"{role}_mask"),
            paths.get(f"{role}_labels"),
            paths.get(f"{role}_landmarks"),
            tuple(paths[column] for column in _CONTRASTS if column.startswith(role) and column in paths),
        )
        for role in _ROLES
    )
    return fixed, moving
