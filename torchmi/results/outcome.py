"""What the writers and the report read of a result, be it of one pair or of a series."""

from collections.abc import Mapping
from pathlib import Path
from typing import Literal, Protocol

import numpy as np

from torchmi.image import Image
from torchmi.settings import Settings
from torchmi.transforms.base import Transform

Status = Literal["ok", "doubtful"]


class Outcome(Protocol):
    """The part that `Result` and `SeriesResult` share."""

    @property
    def fixed(self) -> Image: ...
    @property
    def moving(self) -> Image: ...
    @property
    def warped(self) -> Image: ...
    @property
    def transform(self) -> Transform: ...
    @property
    def matrix(self) -> np.ndarray: ...
    @property
    def settings(self) -> Settings: ...
    @property
    def status(self) -> Status: ...
    @property
    def reason(self) -> str | None: ...
    @property
    def uncertainty(self) -> float | None: ...
    @property
    def sources(self) -> Mapping[str, Path]: ...
