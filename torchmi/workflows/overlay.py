"""A small picture of one result, for a cohort's page."""

from pathlib import Path

import numpy as np
import PIL.Image

from torchmi.io.files import writing
from torchmi.results.report.slices import sample_slices
from torchmi.results.result import Result
from torchmi.results.series import SeriesResult

_SIDE = 160


def save_overlay(result: Result | SeriesResult, path: Path) -> None:
    """Write its planes side by side, fixed in magenta and moving in green; of a series, the first doubtful volume's."""
    if isinstance(result, SeriesResult):
        result = max(result.results, key=lambda each: each.status != "ok")
    views = sample_slices(result, []).views
    strip = PIL.Image.new("RGB", (_SIDE * len(views), _SIDE))
    for index, view in enumerate(views):
        colours = np.nan_to_num(np.stack([view.fixed, view.after, view.fixed], -1))[::-1]
        plane = PIL.Image.fromarray((255 * colours).astype(np.uint8))
        plane.thumbnail((_SIDE, _SIDE))
        strip.paste(plane, (index * _SIDE + (_SIDE - plane.width) // 2, (_SIDE - plane.height) // 2))
    with writing(path) as file:
        strip.save(file, "JPEG", quality=85)
