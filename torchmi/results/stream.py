"""Resampling into a tiled file, so that neither image is ever whole in memory."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from tqdm import tqdm

from torchmi.errors import InputError
from torchmi.image import Grid, Image
from torchmi.io.files import PathLike, check_apart, expanded
from torchmi.io.tiled.copying import canvas_for, stored_dtype
from torchmi.io.tiled.lazy import LazyImage
from torchmi.io.tiled.writer import Runner, write_tiled
from torchmi.results.resample import fills_for
from torchmi.results.tiles import TileWarp, holds
from torchmi.settings import Progress
from torchmi.transforms.base import Transform


@contextmanager
def terminal_bar(quiet: bool = False) -> Iterator[Progress]:
    """Yield a `progress` callback that draws a bar with the time left, if standard error is a terminal."""
    shape = "{desc:24}{percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    with tqdm(total=1.0, bar_format=shape, leave=False, disable=quiet or None, delay=1) as bar:

        def advance(step: str, share: float) -> None:
            bar.set_description_str(step, refresh=False)
            bar.update(share - bar.n)

        yield advance


def stream(
    image: Image,
    transform: Transform,
    grid: Grid,
    output: PathLike,
    *,
    degree: int = 3,
    labels: bool = False,
    fill: float | None = None,
    antialias: bool = False,
    run: Runner | None = None,
    progress: Progress | None = None,
) -> None:
    """Write what `resample` would return, in the image's stored dtype if that can hold what lies out of view."""
    source = LazyImage.of(image)
    check_apart(expanded(output), source.path)
    dtype, no_data = source.dtype if labels else stored_dtype(source), source.metadata.get("no_data")
    fills = fills_for(image, fill, labels)
    if fill is None and dtype.kind != "f":
        fills = np.rint(fills).tolist()
    if not holds([no_data if no_data is not None and np.isnan(each) else each for each in fills], dtype):
        if labels:
            raise InputError(f"labels of {dtype} cannot be padded with {fill}")
        dtype = np.promote_types(dtype, np.float32)
    canvas = canvas_for(source, grid, dtype if labels or dtype != np.bool_ else np.dtype(np.float32), labels)
    tiles = TileWarp(source, transform, grid, fills, canvas.dtype, degree=degree, labels=labels, antialias=antialias)
    write_tiled(output, canvas, tiles, key=tiles.fingerprint(), run=run, progress=progress)
