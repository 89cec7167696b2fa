"""Pairs of scans as tensors. Each is a function of its number, so any process can make any pair."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset, DistributedSampler

from torchmi.errors import InputError
from torchmi.image import Grid, Image
from torchmi.io.images import load
from torchmi.learn.augmentation import Augmentation
from torchmi.learn.catalogue import Files, Subject
from torchmi.learn.poses import Poses
from torchmi.registration.network.preparation import Normalised, Preparation, carried, stacked
from torchmi.transforms.linear import Translation
from torchmi.transforms.warp import warp
from torchmi.workflows.evaluate import in_view, read_landmarks

Pairing = Literal["subjects", "paired", "atlas"]


class Library:
    """Reads scans for voxels of `spacing` millimetres, and keeps them up to `capacity` bytes."""

    def __init__(self, spacing: float, capacity: float, all_channels: bool) -> None:
        self.spacing, self.capacity, self.room, self.all_channels = spacing, capacity, capacity, all_channels
        self.kept: dict[tuple[str, Files], Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        # A loader worker reads for itself: each tensor that is sent to it would take a file descriptor.
        return Library, (self.spacing, self.capacity, self.all_channels)

    def __getitem__(self, files: Files) -> tuple[Grid, list[Normalised]]:
        """The grid of the file, and the channels of its scan."""
        return self._keep(self._scan, files)

    def labels(self, files: Files, grid: Grid) -> Tensor:
        """(1, *grid.shape) labels; zeros for a scan that has none."""
        if files.labels is None:
            return torch.zeros(1, *grid.shape, dtype=torch.int32)
        return warp(self._keep(self._labels, files), Translation(grid.ndim), grid=grid, labels=True).data[None].int()

    def landmarks(self, files: Files) -> np.ndarray | None:
        """(N, D) world points."""
        return None if files.landmarks is None else self._keep(self._landmarks, files)

    def _keep(self, read: Callable[[Files], tuple[Any, int]], files: Files) -> Any:
        if (key := (read.__name__, files)) in self.kept:
            return self.kept[key]
        found, size = read(files)
        if size <= self.room:
            self.kept[key], self.room = found, self.room - size
        return found

    def _scan(self, files: Files) -> tuple[tuple[Grid, list[Normalised]], int]:
        images, mask = files.read(self.all_channels), load(files.mask) if files.mask else None
        try:
            channels = [Normalised.of(image, mask, self.spacing) for image in images]
        except InputError as error:
            raise InputError(f"{files.image}: {error}") from None
        size = sum(part.data.nbytes for each in channels for part in (each.image, *each.masks))
        return (images[0].grid, channels), size

    def _labels(self, files: Files) -> tuple[Image, int]:
        assert files.labels is not None
        image, ndim = load(files.labels, channel="stored"), self[files][0].ndim
        if image.channels:
            image = load(files.labels)  # Colours without a palette count by their brightness.
        if image.data.ndim != ndim:
            raise InputError(f"{files.labels}: labels of shape {image.shape} do not fit a {ndim}-D scan")
        labels = image.data if image.data.dtype in (torch.uint8, torch.int16) else image.data.double().round().int()
        return Image(labels, image.grid), labels.nbytes

    def _landmarks(self, files: Files) -> tuple[np.ndarray, int]:
        assert files.landmarks is not None
        return read_landmarks(files.landmarks, self[files][0]), 0


@dataclass(eq=False)
class Pairs(Dataset[dict[str, Tensor]]):
    """The items that `PairDataModule` batches.

    Args:
        listed: the pairs. For training, an empty list means any two of `subjects`.
        draws: the random pairs in a training epoch; None for validation, which takes each pair in turn.
        poses: where the moving scan of each pair lies, if the pairs are registered linearly first.
        patch: the shape of the random part of the view that an item shows; by default, all of it.
        supervised: training items hold labels and landmarks too, as those of validation always do.
        landmarks: the most that a scan has, to which all are padded.
    """

    listed: list[tuple[Files, Files]]
    subjects: list[Subject]
    library: Library
    preparation: Preparation
    augmentation: Augmentation
    seed: int
    draws: int | None
    poses: Poses | None = None
    patch: tuple[int, ...] | None = None
    supervised: bool = False
    landmarks: int = 0

    def __len__(self) -> int:
        return self.draws or len(self.listed)

    def __getitem__(self, number: int) -> dict[str, Tensor]:
        random = np.random.default_rng([self.seed, self.draws is None, number])
        pair = self.listed[number] if self.draws is None else self._draw(random)
        (fixed_grid, fixed), (moving_grid, moving) = (self.library[files] for files in pair)
        grids = self.augmentation.move(*self.preparation.grids(fixed_grid, moving_grid), random)
        if self.patch is not None:
            grids = _patches(grids, self.patch, random)
        if self.poses is not None:
            grids = grids[0], carried(grids[1], self.poses.between(*pair))
        moving = [replace(each, image=self.augmentation.recolour(each.image, random)) for each in moving]
        item, annotated = {}, self.supervised or self.draws is None
        for role, files, scan, grid in zip(("fixed", "moving"), pair, (fixed, moving), grids, strict=True):
            item[role], item[f"{role}_mask"] = stacked(scan, grid)
            if annotated:
                item[f"{role}_labels"] = self.library.labels(files, grid)
        if annotated and self.landmarks:
            item["fixed_landmarks"], item["moving_landmarks"] = self._landmarks(pair, grids)
        return item

    def _landmarks(self, pair: tuple[Files, Files], grids: tuple[Grid, Grid]) -> Tensor:
        """(2, N, D) voxel indices; NaN where the pair has none, or the fixed one is out of view."""
        indices = np.full((2, self.landmarks, grids[0].ndim), np.nan, np.float32)
        fixed, moving = map(self.library.landmarks, pair)
        if fixed is not None and moving is not None:
            indices[:, : len(fixed)] = grids[0].to_indices(fixed), grids[1].to_indices(moving)
            indices[:, ~in_view(indices[0], grids[0])] = np.nan
        return torch.from_numpy(indices)

    def _draw(self, random: np.random.Generator) -> tuple[Files, Files]:
        if self.listed:
            return self.listed[random.integers(len(self.listed))]
        first, second = (self.subjects[index].scans for index in random.choice(len(self.subjects), 2, False))
        return first[random.integers(len(first))], second[random.integers(len(second))]


class DrawSampler(DistributedSampler[int]):
    """Numbers that go on counting from epoch to epoch, dealt out to the processes in turn.

    A resumed run, and a run on more processes, thus see the same pairs in each step.
    """

    def __iter__(self) -> Iterator[int]:
        start = self.epoch * self.total_size
        return iter(range(start + self.rank, start + self.total_size, self.num_replicas))


def listed_pairs(subjects: list[Subject], pairing: Pairing, atlas: Files | None) -> list[tuple[Files, Files]]:
    """The pairs that `pairing` means. For subject-to-subject, each subject with the next."""
    if subjects and subjects[0].pairs:
        return [pair for subject in subjects for pair in subject.pairs]
    if atlas is not None:
        return [(atlas, files) for subject in subjects for files in subject.scans]
    if pairing == "paired":
        if single := [subject.name for subject in subjects if len(subject.scans) < 2]:
            raise InputError(
                f"paired training needs two scans of each subject, named sub-NAME_...; {single[0]} has one"
            )
        return [(subject.scans[0], files) for subject in subjects for files in subject.scans[1:]]
    if len(subjects) == 1:
        raise InputError(f"subject-to-subject pairs need two subjects in each split, but {subjects[0].name} is alone")
    following = subjects[1:] + subjects[:1]
    return [(fixed.scans[0], moving.scans[-1]) for fixed, moving in zip(subjects, following, strict=True)]


def _patches(grids: tuple[Grid, Grid], patch: tuple[int, ...], random: np.random.Generator) -> tuple[Grid, Grid]:
    """The same random box of voxels in both grids."""
    shape, to_corner = np.minimum(patch, grids[0].shape), np.eye(len(patch) + 1)
    to_corner[:-1, -1] = [random.integers(int(room) + 1) for room in grids[0].shape - shape]
    fixed, moving = (Grid(tuple(shape), grid.affine @ to_corner, grid.picture) for grid in grids)
    return fixed, moving
