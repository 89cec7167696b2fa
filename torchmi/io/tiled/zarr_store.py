"""Writing OME-Zarr 0.5."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from torchmi.io.files import require
from torchmi.io.tiled.boxes import Box
from torchmi.io.tiled.canvas import Canvas, Levels

_CHUNKS = {2: (1024, 1024), 3: (64, 128, 128)}
_TINTS = ("FF0000", "00FF00", "0000FF", "FFFF00", "FF00FF", "00FFFF")


class ZarrStore:
    """The arrays of an image, in a folder that becomes a group only when they are full."""

    def __init__(self, canvas: Canvas, folder: Path) -> None:
        self.canvas, self.folder, self.chunk = canvas, folder / "image", _CHUNKS[canvas.grid.ndim]
        self.levels = Levels.of(canvas, self.chunk, keep_slices=False)
        self._leading = {name: n for name, n in (("t", canvas.frames), ("c", len(canvas.channels or ()))) if n}

    def begin(self) -> None:
        zarr = require("zarr", "formats", "OME-Zarr")
        for level, grid in enumerate(self.levels.grids):
            if not (self.folder / str(level) / "zarr.json").exists():
                zarr.create_array(
                    self.folder / str(level),
                    shape=(*self._leading.values(), *grid.shape),
                    chunks=(*[1] * len(self._leading), *map(min, self.chunk, grid.shape)),
                    dtype=self.canvas.dtype,
                    compressors=zarr.codecs.BloscCodec(cname="zstd", clevel=1, shuffle="shuffle"),
                    fill_value=0,
                    dimension_names=[*self._leading, *"zyx"[-grid.ndim :]],
                )

    def put(self, level: int, box: Box, voxels: np.ndarray) -> None:
        """Store (*box, T, C) voxels."""
        array = require("zarr", "formats", "OME-Zarr").open_array(self.folder / str(level), mode="r+")
        planes = np.moveaxis(voxels, (-2, -1), (0, 1)).reshape(*self._leading.values(), *voxels.shape[:-2])
        # Looking for chunks that hold only zeros takes longer than compressing them.
        array.with_config({"write_empty_chunks": True})[(..., *box)] = planes

    def finish(self, coarsest: np.ndarray) -> Path:
        """The finished image, whose display ranges come from its (*spatial, T, C) coarsest level."""
        described: dict[str, Any] = {"version": "0.5", "multiscales": [self._multiscale()]}
        if self.canvas.channels:
            described["omero"] = self._display(self.canvas.channels, coarsest)
        attributes: dict[str, Any] = {"ome": described}
        if "no_data" in self.canvas.metadata:
            attributes["no_data"] = str(self.canvas.metadata["no_data"])
        group = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
        (self.folder / "zarr.json").write_text(json.dumps(group, indent=2), "utf-8")
        return self.folder

    def _multiscale(self) -> dict[str, Any]:
        grid, step = self.canvas.grid, self.canvas.metadata.get("time_step")
        unit, scale = ({"unit": "micrometer"}, 1000) if grid.calibrated else ({}, 1)
        if not grid.picture and not np.array_equal(grid.affine, np.eye(grid.ndim + 1)):
            unit, scale = {"unit": "millimeter"}, 1
        kinds = {"t": {"type": "time"} | ({"unit": "second"} if step else {}), "c": {"type": "channel"}}
        axes = [{"name": name} | kinds[name] for name in self._leading]
        axes += [{"name": name, "type": "space"} | unit for name in "zyx"[-grid.ndim :]]
        steps = [float(step or 1) if name == "t" else 1.0 for name in self._leading]
        origin = grid.affine[-2::-1, -1] if grid.picture else np.zeros(grid.ndim)
        datasets = []
        for level, each in enumerate(self.levels.grids):
            sizes, first = scale * each.spacing, scale * (origin + (each.spacing - grid.spacing) / 2)
            moves = [
                {"type": "scale", "scale": steps + sizes.tolist()},
                {"type": "translation", "translation": [0.0] * len(steps) + first.tolist()},
            ]
            datasets.append({"path": str(level), "coordinateTransformations": moves})
        return {
            "name": "image",
            "axes": axes,
            "datasets": datasets,
            "type": "nearest" if self.canvas.labels else "mean",
        }

    def _display(self, names: tuple[str, ...], coarsest: np.ndarray) -> dict[str, Any]:
        channels, is_bytes = [], self.canvas.is_colour and coarsest.dtype == np.uint8
        for index, name in enumerate(names):
            values = coarsest[..., index][np.isfinite(coarsest[..., index])]
            low, high = (0.0, 255.0) if is_bytes or not values.size else (float(values.min()), float(values.max()))
            tint = "FFFFFF" if name in ("grey", "alpha") else _TINTS[index % len(_TINTS)]
            window = {"min": low, "max": high, "start": low, "end": high}
            channels.append({"label": name, "color": tint, "active": name != "alpha", "window": window})
        return {"channels": channels, "rdefs": {"model": "color"}}
