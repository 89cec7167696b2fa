"""The linear alignment of training pairs, found once before training."""

from __future__ import annotations

import warnings
from typing import Literal

import numpy as np
from torch import distributed

from torchmi.errors import InputError
from torchmi.learn.catalogue import Files
from torchmi.registration.register import register


class Poses:
    """The matrix from the fixed world to the moving world of any training pair.

    Args:
        kind: of the transforms.
        pairs: these are registered directly.
        scans: each is registered to the first, and any two of them then meet by way of that one.
        all_channels: as for `Files.read`.
    """

    def __init__(
        self, kind: Literal["rigid", "affine"], pairs: list[tuple[Files, Files]], scans: list[Files], all_channels: bool
    ) -> None:
        self.reference = scans[0] if scans else None
        wanted = list(dict.fromkeys([*pairs, *((scans[0], files) for files in scans[1:])]))
        self.matrices = {}
        for pair, found in zip(wanted, _register_all(kind, wanted, all_channels), strict=True):
            names = f"{pair[1].image} to {pair[0].image}"
            if isinstance(found, InputError):
                raise InputError(f"cannot align {names}: {found}")
            self.matrices[pair], doubt = found
            if doubt:
                warnings.warn(f"the {kind} alignment of {names} is doubtful: {doubt}", stacklevel=2)

    def between(self, fixed: Files, moving: Files) -> np.ndarray:
        """The (D+1, D+1) matrix of a pair."""
        if (fixed, moving) in self.matrices:
            return self.matrices[fixed, moving]
        assert self.reference is not None
        back = np.linalg.inv(self.matrices[self.reference, fixed])
        return back if moving == self.reference else self.matrices[self.reference, moving] @ back


_Found = tuple[np.ndarray, str | None] | InputError


def _register_all(
    kind: Literal["rigid", "affine"], pairs: list[tuple[Files, Files]], all_channels: bool
) -> list[_Found]:
    """Each pair's matrix and the reason to doubt it. The processes of a distributed run share the work."""
    together = distributed.is_available() and distributed.is_initialized()
    rank, count = (distributed.get_rank(), distributed.get_world_size()) if together else (0, 1)
    own: list[_Found] = []
    for fixed, moving in pairs[rank::count]:
        try:
            first, second = (x.read(all_channels) if all_channels or x.contrasts else x.image for x in (fixed, moving))
            result = register(first, second, kind, fixed_mask=fixed.mask, moving_mask=moving.mask)
            own.append((result.matrix, result.reason))
        except InputError as error:
            # Raising here would leave the other processes waiting.
            own.append(error)
    shares = [own] * count
    if together:
        distributed.all_gather_object(shares, own)
    return [shares[index % count][index // count] for index in range(len(pairs))]
