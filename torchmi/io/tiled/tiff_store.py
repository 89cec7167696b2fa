"""Writing a tiled, pyramidal TIFF: its tiles are compressed in any order, and strung together at the end."""

import itertools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torchmi.errors import InputError
from torchmi.io import geotiff, pictures
from torchmi.io.files import is_ome_tiff_name
from torchmi.io.tiff_pixels import NO_DATA
from torchmi.io.tiled.boxes import Box, cells, index_of, whole
from torchmi.io.tiled.canvas import Canvas, Levels
from torchmi.kernels.runtime import map_threads

try:
    from isal.isal_zlib import compress
except ImportError:
    from zlib import compress

SOFTWARE = "torchmi"
# A volume's blocks need some depth, though each slice has its own tiles.
_CHUNKS = {2: (512, 512), 3: (16, 256, 256)}


class TiffStore:
    """The compressed tiles of an image, in one file for each block and level."""

    def __init__(self, canvas: Canvas, folder: Path, output: Path) -> None:
        self.canvas, self.folder, chunk = canvas, folder, _CHUNKS[canvas.grid.ndim]
        self.levels, self.tile = Levels.of(canvas, chunk, keep_slices=True), chunk[-2:]
        frames, channels = canvas.planes
        # GDAL takes a pixel's samples for bands, and further pages for other images.
        self.samples = channels if canvas.is_colour or geotiff.tags_for(canvas.grid) else 1
        self.pages = frames, channels // self.samples, math.prod(canvas.grid.shape[:-2])
        # OME keeps coarser levels under their page. OpenSlide looks for them in the pages that follow.
        self.nested = math.prod(self.pages) > 1 or is_ome_tiff_name(output)
        self.is_ome = self.nested or canvas.grid.calibrated

    def begin(self) -> None:
        if self.is_ome and self.canvas.dtype.kind in "iu" and self.canvas.dtype.itemsize == 8:
            raise InputError(f"OME-TIFF cannot hold {self.canvas.dtype}; write .ome.zarr")

    def put(self, level: int, box: Box, voxels: np.ndarray) -> None:
        """Store (*box, T, C) voxels: where each tile ends, and then the tiles, page by page."""
        stack = voxels.reshape(-1, *voxels.shape[-4:-1], self.pages[1], self.samples)
        planes, boxes = np.ndindex(*self.pages[:2], len(stack)), cells(whole(stack.shape[1:3]), self.tile)
        parts = [stack[z, rows, columns, t, c] for t, c, z in planes for rows, columns in boxes]
        tiles = map_threads(lambda index: self._encoded(parts[index]), len(parts))
        with self._file(level, box).open("wb") as stream:
            stream.write(np.cumsum([8 * (len(tiles) + 1), *map(len, tiles)], dtype="<i8").tobytes())
            stream.writelines(tiles)

    def _encoded(self, pixels: np.ndarray) -> bytes:
        rows, columns = pixels.shape[:2]
        tile = np.zeros((*self.tile, self.samples), pixels.dtype.newbyteorder("<"))
        for sample in range(self.samples):
            tile[:rows, :columns, sample] = pixels[..., sample]
        if "no_data" in self.canvas.metadata and tile.dtype.kind == "f":
            tile[np.isnan(tile)] = self.canvas.metadata["no_data"]
        if self._predicts:
            lines = tile.reshape(len(tile), -1)
            lines[:, self.samples :] = lines[:, self.samples :] - lines[:, : -self.samples]
        return compress(tile.data.cast("B"), 1)

    @property
    def _predicts(self) -> bool:
        """Whether a pixel is stored as its difference from the one before, which compresses better."""
        return self.canvas.dtype.kind in "iu" and self.canvas.dtype.itemsize < 8

    def _file(self, level: int, box: Box) -> Path:
        return self.folder / f"{level}-{'-'.join(map(str, index_of(box, self.levels.piece(level))))}.tiles"

    def _tiles(self, level: int) -> Iterator[bytes]:
        shape, piece = self.levels.grids[level].shape, self.levels.piece(level)
        size = (1, *self.tile)[-len(shape) :]
        for plane, tile in itertools.product(range(math.prod(self.pages[:2])), cells(whole(shape), size)):
            number = plane
            for part, length, span, step in zip(tile, shape, piece, size, strict=True):
                held = min(span, length - part.start // span * span)
                number = number * math.ceil(held / step) + part.start % span // step
            with self._file(level, tile).open("rb", buffering=0) as stream:
                stream.seek(8 * number)
                start, stop = np.frombuffer(stream.read(16), "<i8").tolist()
                stream.seek(start)
                yield stream.read(stop - start)

    def finish(self, coarsest: np.ndarray) -> Path:
        """The finished file."""
        import tifffile

        canvas, path, grids = self.canvas, self.folder / "image", self.levels.grids
        options: dict[str, Any] = {"dtype": canvas.dtype, "tile": self.tile, "compression": "zlib", "metadata": None}
        options |= {"predictor": self._predicts, "software": SOFTWARE, "photometric": "minisblack"}
        if self.samples > 1:
            options["planarconfig"] = "contig"
        if canvas.is_colour:
            options["photometric"] = "rgb" if self.samples > 2 else "minisblack"
            options["extrasamples"] = None if self.samples == 3 else ["unassalpha"]
        tags = [(NO_DATA, "s", 0, f"{canvas.metadata['no_data']:.17g}", True)] if "no_data" in canvas.metadata else []
        is_big = sum(file.stat().st_size + 4096 for file in self.folder.glob("*.tiles")) > 2**32 - 2**28
        with tifffile.TiffWriter(path, bigtiff=is_big, byteorder="<", ome=False) as file:
            for level, grid in enumerate(grids):
                own: dict[str, Any] = {"subfiletype": 1}
                if not level:
                    own = {"description": self._description(), "subifds": len(grids) - 1 if self.nested else None}
                    if resolution := pictures.resolution_of(grid):
                        own |= {"resolution": resolution, "resolutionunit": "inch"}
                shape = (math.prod(self.pages), *grid.shape[-2:], *[self.samples] * (self.samples > 1))
                place = [] if level else geotiff.tags_for(grid)
                file.write(self._tiles(level), shape=shape, extratags=[*tags, *place], **options, **own)
        return path

    def _description(self) -> bytes | None:
        import tifffile

        if not self.is_ome:
            return None
        canvas, grid = self.canvas, self.canvas.grid
        stated: dict[str, Any] = {}
        if grid.calibrated:
            stated = {f"PhysicalSize{axis}": 1000 * size for axis, size in zip("XYZ", grid.spacing[::-1], strict=False)}
        if canvas.metadata.get("time_step"):
            stated["TimeIncrement"] = canvas.metadata["time_step"]
        if canvas.channels and self.samples == 1:
            stated["Channel"] = {"Name": list(canvas.channels)}
        xml, plane = tifffile.OmeXml(Creator=SOFTWARE), (*grid.shape[-2:], self.samples)
        shape = (*self.pages, *plane[: 2 + (self.samples > 1)])
        xml.addimage(
            canvas.dtype,
            shape,
            (math.prod(self.pages), 1, 1, plane[0], plane[1], self.samples),
            axes="TCZYXS"[: len(shape)],
            **stated,
        )
        return xml.tostring(declaration=True).encode()
