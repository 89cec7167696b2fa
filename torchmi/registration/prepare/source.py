"""Where an image's voxels come from."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from torchmi.image import Grid, Image
from torchmi.io.images import as_array
from torchmi.io.tiled.boxes import Box


class Source(Protocol):
    """Voxels that are stored at one resolution or several, and are read one box at a time."""

    @property
    def grids(self) -> Sequence[Grid]:
        """Of the stored levels, from fine to coarse, all in one world."""

    def read(self, level: int, box: Box) -> np.ndarray:
        """The voxels of a stored level within slices of step 1. The caller does not change them."""


class InMemory:
    """The source of an image that is already whole."""

    def __init__(self, image: Image) -> None:
        self.grids, self._voxels = [image.grid], as_array(image)

    def read(self, level: int, box: Box) -> np.ndarray:
        return self._voxels[box]
