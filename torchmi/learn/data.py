"""The LightningDataModule that turns a folder or a table into pairs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, get_args

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader

from torchmi.errors import InputError
from torchmi.io.images import load
from torchmi.learn.augmentation import Augmentation
from torchmi.learn.catalogue import Files, Subject, is_pattern, read_folder, read_table, split
from torchmi.learn.pairs import DrawSampler, Library, Pairing, Pairs, listed_pairs
from torchmi.learn.poses import Poses
from torchmi.registration.network.preparation import Alignment, Preparation


class PairDataModule(LightningDataModule):
    """Pairs of scans of any shapes, voxel sizes and orientations, resampled to one grid and split by subject.

    Batches are dicts: (B, C, *shape) "fixed" and "moving", from 0 to 1, and boolean (B, 1, *shape) "fixed_mask" and
    "moving_mask". In validation, and in training if the LightningModule's `supervised` is true, they also hold
    "fixed_labels" and "moving_labels", which are 0 for a scan without; and, if any scan has landmarks, (B, N, D)
    "fixed_landmarks" and "moving_landmarks" in voxel indices, padded with NaN.

    Args:
        images: a folder of scans; a pattern such as scans/*_t1.nii.gz; or a CSV table with the columns fixed and
            moving; optionally subject, and fixed_mask, fixed_labels, fixed_landmarks and the further contrasts
            fixed_2 to fixed_9; likewise for moving.
        masks: a folder with a mask named like each scan, or a pattern whose stars match what those of `images` do.
        labels: the same for label images. Some scans may have none.
        landmarks: the same for tables of world points, in corresponding order. Some scans may have none.
        contrasts: the same for each further contrast, which becomes a further channel.
        all_channels: each channel of a picture, or volume of a 4-D file, is a channel of its own.
        pairing: of a folder's scans: any two "subjects"; "paired", each subject's first scan with its others
            (named sub-NAME_...); or each scan with the "atlas".
        atlas: the fixed image of every pair; giving it implies that pairing.
        atlas_mask: the atlas's mask.
        atlas_labels: the atlas's labels.
        atlas_landmarks: the atlas's landmarks.
        atlas_contrasts: the atlas's further contrasts.
        subjects: use only so many, the first by name or in the table.
        validation: the share of the subjects to hold out, or from 1 on their number.
        spacing: the network's voxel size in millimetres; by default, the median of the scans' smallest.
        shape: the network's view in voxels along the world's axes; by default, that of the largest scan.
        align: "centres" starts with the images' centres together, "headers" where their headers put them;
            "rigid" and "affine" register them that way first, once before training and again in each use.
        patch: train on random boxes of so many voxels, which takes less memory and learns sooner on large scans.
        augmentation: random changes to the training pairs.
        augment_validation: change the validation pairs too, in the same way in each epoch.
        batch_size: pairs in a step, for each process.
        pairs_per_epoch: over all processes.
        workers: loader processes.
        cache_gigabytes: memory in which each process keeps scans; the rest are read when needed.
        seed: decides the split, the pairs and their augmentation.
    """

    def __init__(
        self,
        images: str | Path,
        *,
        masks: str | Path | None = None,
        labels: str | Path | None = None,
        landmarks: str | Path | None = None,
        contrasts: Sequence[str | Path] = (),
        all_channels: bool = False,
        pairing: Pairing = "subjects",
        atlas: str | Path | None = None,
        atlas_mask: str | Path | None = None,
        atlas_labels: str | Path | None = None,
        atlas_landmarks: str | Path | None = None,
        atlas_contrasts: Sequence[str | Path] = (),
        subjects: int | None = None,
        validation: float = 0.15,
        spacing: float | None = None,
        shape: tuple[int, ...] | None = None,
        align: Alignment = "centres",
        patch: tuple[int, ...] | None = None,
        augmentation: Augmentation = Augmentation(),  # noqa: B008 (frozen)
        augment_validation: bool = False,
        batch_size: int = 2,
        pairs_per_epoch: int = 500,
        workers: int = 0,
        cache_gigabytes: float = 4.0,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if pairing not in get_args(Pairing):
            raise InputError(f"pairing must be one of {', '.join(get_args(Pairing))}; not {pairing!r}")
        if atlas is None and (pairing == "atlas" or atlas_mask or atlas_labels or atlas_landmarks or atlas_contrasts):
            raise InputError("atlas pairing, atlas_mask, atlas_labels and the like need an atlas")
        if atlas is not None and pairing == "paired":
            raise InputError("paired training takes no atlas")
        for name, value, least in (
            ("subjects", subjects, 1),
            ("validation", validation, 0),
            ("batch_size", batch_size, 1),
            ("pairs_per_epoch", pairs_per_epoch, 1),
            ("patch", None if patch is None else min(patch, default=0), 1),
            ("workers", workers, 0),
            ("seed", seed, 0),
        ):
            if value is not None and not value >= least:
                raise InputError(f"{name} must be at least {least}, not {value}")
        self.images, self.masks, self.labels = Path(images).expanduser(), _path(masks), _path(labels)
        self.landmarks, self.contrasts, self.all_channels = _path(landmarks), _paths(contrasts), all_channels
        parts = _path(atlas_mask), _path(atlas_labels), _path(atlas_landmarks), _paths(atlas_contrasts)
        self.atlas = Files(Path(atlas).expanduser(), *parts) if atlas else None
        self.pairing, self.subjects, self.validation, self.seed = pairing, subjects, validation, seed
        self.preparation = self._asked = Preparation(spacing, None if shape is None else tuple(shape), align)
        self.patch = None if patch is None else tuple(patch)
        self.augmentation, self.augment_validation = augmentation, augment_validation
        self.batch_size, self.pairs_per_epoch = batch_size, pairs_per_epoch
        self.workers, self.cache_gigabytes = workers, cache_gigabytes
        self.splits: dict[str, Pairs] = {}

    @property
    def settings(self) -> dict[str, Any]:
        """What decides the pairs, beside `preparation`. A resumed run names those that changed."""
        names = "images masks labels landmarks contrasts all_channels pairing subjects validation patch"
        names += " augment_validation batch_size pairs_per_epoch seed"
        return (
            {name: getattr(self, name) for name in names.split()}
            | {"atlas": self.atlas.image if self.atlas else None}
            | {f"augmentation.{name}": np.asarray(value).tolist() for name, value in asdict(self.augmentation).items()}
            | {"patch": self.patch and list(self.patch)}
        )

    def has(self, kind: str) -> bool:
        """Whether both scans of some training pair have "labels", or "landmarks"."""
        train = self.splits["train"]
        if train.listed:
            return any(all(getattr(files, kind) for files in pair) for pair in train.listed)
        return sum(any(getattr(files, kind) for files in subject.scans) for subject in train.subjects) > 1

    def setup(self, stage: str = "fit") -> None:
        """Read every scan once, so that a bad one is named now, and complete `preparation`."""
        module, wanted = self.trainer.lightning_module if self.trainer else None, self._asked
        if stage != "fit" and (trained := getattr(getattr(module, "network", None), "preparation", None)):
            # A trained network is scored as it will be used.
            wanted = Preparation(
                trained.spacing or wanted.spacing, wanted.shape if trained.grow else trained.shape, trained.align
            )
        supervised = bool(getattr(module, "supervised", False))
        same = all(getattr(wanted, x) in (None, getattr(self.preparation, x)) for x in ("spacing", "shape", "align"))
        if self.splits and same and self.splits["train"].supervised >= supervised:
            return
        self.preparation = wanted
        training, held_out = split(self._subjects(), self.validation, self.seed)
        listed, checks = (listed_pairs(part, self.pairing, self.atlas) for part in (training, held_out))
        if self.pairing == "subjects" and self.atlas is None and training[0].scans:
            listed = []
        scans = _scans(listed, training)
        spacing = self.preparation.spacing or float(
            np.median([load(files.image).grid.spacing.min() for files in scans[:: len(scans) // 16 + 1]])
        )
        library = Library(spacing, self.cache_gigabytes * 1e9, self.all_channels)
        grids, counts = {}, {}
        for files in scans + _scans(checks, []):
            grids[files], parts = library[files]
            counts[files] = len(parts)
        ndim = len(self.preparation.shape or grids[scans[0]].shape)
        if odd := [files for files, grid in grids.items() if grid.ndim != ndim]:
            raise InputError(f"{odd[0].image} is not {ndim}-D, as the other scans or the given shape are")
        channels = counts[scans[0]]
        if odd := [files for files, count in counts.items() if count != channels]:
            raise InputError(f"{odd[0].image} has {counts[odd[0]]} channels, but {scans[0].image} has {channels}")
        if self.patch and len(self.patch) != ndim:
            raise InputError(f"patch must be {ndim} sizes, as the scans are {ndim}-D; not {list(self.patch)}")
        views = [grids[fixed] for fixed, _ in listed] or [grids[files] for files in scans]
        largest = np.max([Preparation(spacing).grids(grid, grid)[0].shape for grid in views], 0)
        shape = self.preparation.shape or tuple(largest.tolist())
        self.preparation = replace(self.preparation, spacing=spacing, shape=shape, channels=channels)
        groups: Sequence[Sequence[Files]] = listed or [scans]
        most = _most_landmarks(library, [*checks, *groups] if supervised else checks)
        for files in scans if supervised else []:
            library.labels(files, grids[files])
        changes = self.augmentation if self.augment_validation else Augmentation()
        kind = self.preparation.linear_kind
        poses = Poses(kind, listed + checks, [] if listed else scans, self.all_channels) if kind else None
        train = Pairs(listed, training, library, self.preparation, self.augmentation, self.seed, self.pairs_per_epoch)
        self.splits = {
            "train": replace(train, poses=poses, patch=self.patch, supervised=supervised, landmarks=most),
            "validation": Pairs(
                checks, held_out, library, self.preparation, changes, self.seed, None, poses, landmarks=most
            ),
        }
        for number in range(len(checks)):
            self.splits["validation"][number]  # Reads the labels.

    def train_dataloader(self) -> DataLoader[dict[str, Tensor]]:
        trainer = self.trainer
        processes, rank = (trainer.world_size, trainer.global_rank) if trainer else (1, 0)
        sampler = DrawSampler(self.splits["train"], processes, rank)
        # On resuming, the workers fetch their first pairs before Lightning tells the sampler the epoch.
        # `current_epoch` is then still one behind.
        if trainer:
            sampler.set_epoch(trainer.fit_loop.epoch_progress.current.processed)  # type: ignore[attr-defined]
        return self._loader("train", sampler)

    def val_dataloader(self) -> DataLoader[dict[str, Tensor]] | list[DataLoader[dict[str, Tensor]]]:
        return self._loader("validation", None) if len(self.splits["validation"]) else []

    def _loader(self, name: str, sampler: DrawSampler | None) -> DataLoader[dict[str, Tensor]]:
        return DataLoader(
            self.splits[name],
            self.batch_size,
            sampler=sampler,
            num_workers=self.workers,
            persistent_workers=self.workers > 0,
            generator=torch.Generator(),
        )

    def _subjects(self) -> list[Subject]:
        if not self.images.exists() and not is_pattern(self.images):
            raise InputError(f"{self.images}: no such folder or table")
        if not self.images.is_file():
            found = read_folder(self.images, self.masks, self.labels, self.landmarks, self.contrasts)
        elif self.masks or self.labels or self.landmarks or self.contrasts or self.atlas:
            raise InputError(
                f"{self.images} is a table: name masks, labels, landmarks, contrasts and the atlas in its columns"
            )
        else:
            found = read_table(self.images)
        return found[: self.subjects]


def _path(name: str | Path | None) -> Path | None:
    return None if name is None else Path(name).expanduser()


def _paths(names: Sequence[str | Path]) -> tuple[Path, ...]:
    return tuple(Path(name).expanduser() for name in ([names] if isinstance(names, str | Path) else names))


def _most_landmarks(library: Library, groups: Sequence[Sequence[Files]]) -> int:
    """The largest number of landmarks. Within a group, which may meet in pairs, all that have some need as many."""
    most = 0
    for group in groups:
        counts = {len(found): files.landmarks for files in group if (found := library.landmarks(files)) is not None}
        if len(counts) > 1:
            said = " but ".join(f"{path} has {count}" for count, path in list(counts.items())[:2])
            raise InputError(f"landmarks correspond row by row; {said}")
        most = max([most, *counts])
    return most


def _scans(pairs: list[tuple[Files, Files]], subjects: list[Subject]) -> list[Files]:
    groups = [*pairs, *(subject.scans for subject in subjects)]
    return list(dict.fromkeys(files for group in groups for files in group))
