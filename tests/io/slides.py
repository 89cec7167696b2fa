"""Tiny files that count as large, written by tifffile and zarr alone."""

import json

import numpy as np
import tifffile
import zarr
from scipy import ndimage
from skimage.measure import block_reduce

from torchmi.io.tiled import canvas, lazy, tiff_store, zarr_store

UTM = {32633: "WGS 84 / UTM zone 33N|", 32634: "WGS 84 / UTM zone 34N|"}


def shrink_limits(monkeypatch):
    """Images of a few thousand pixels then stay in their files, and are made in many blocks."""
    monkeypatch.setitem(lazy.LARGE, True, 2000)
    monkeypatch.setitem(lazy.LARGE, False, 2000)
    monkeypatch.setattr(canvas, "BLOCK_VALUES", 3 * 64**2)
    monkeypatch.setattr(canvas, "_SMALLEST_LEVEL", 24)
    monkeypatch.setattr(tiff_store, "_CHUNKS", {2: (32, 32), 3: (4, 32, 32)})
    monkeypatch.setattr(zarr_store, "_CHUNKS", {2: (32, 32), 3: (8, 32, 32)})


def texture(shape, seed=0, widths=(1.2, 6)):
    noise = np.random.default_rng(seed).normal(size=shape)
    layers = [ndimage.gaussian_filter(noise, width) for width in widths]
    return (128 + 20 * sum(layer / layer.std() for layer in layers)).clip(1, 255).astype("f4")


def write_slide(path, pixels, levels=3, microns=None, axes="YX", **options):
    options = {"tile": (32, 32), "compression": "zlib", "photometric": "rgb" if "S" in axes else "minisblack"} | options
    sizes = {f"PhysicalSize{axis}": microns for axis in "XYZ" if axis in axes and microns}
    with tifffile.TiffWriter(path, ome=True) as file:
        file.write(pixels, subifds=levels - 1, metadata={"axes": axes} | sizes, **options)
        for level in range(1, levels):
            cells = tuple(2**level if axis in "YX" else 1 for axis in axes)
            coarse = block_reduce(pixels.astype(float), cells, np.nanmean, np.nan)
            file.write(coarse.astype(pixels.dtype), subfiletype=1, **options)
    return path


def write_geotiff(path, pixels, east=500_000, north=4_100_000, metres=30, code=32633, no_data=None, **options):
    keys = (1, 1, 0, 4, 1024, 0, 1, 1, 1025, 0, 1, 1, 1026, 34737, len(UTM[code]), 0, 3072, 0, 1, code)
    tags = [(33550, "d", 3, (metres, metres, 0)), (33922, "d", 6, (0, 0, 0, east, north, 0)), (34735, "H", 20, keys)]
    tags += [(34737, "s", 0, UTM[code]), *([] if no_data is None else [(42113, "s", 0, str(no_data))])]
    tifffile.imwrite(path, pixels, metadata=None, extratags=tags, **options)
    return path


def write_zarr(path, arrays, axes, moves, version="0.4", unit="micrometer", **more):
    """`moves` has each level's scale, and may have its translation."""
    kinds = {"t": {"type": "time", "unit": "second"}, "c": {"type": "channel"}}
    described = [{"name": axis} | kinds.get(axis, {"type": "space", "unit": unit}) for axis in axes]
    group, datasets = zarr.open_group(path, mode="w", zarr_format={"0.4": 2}.get(version, 3)), []
    for level, (array, move) in enumerate(zip(arrays, moves, strict=True)):
        group.create_array(f"s{level}", data=array, chunks=[min(length, 24) for length in array.shape])
        listed = [
            {"type": kind, kind: list(values)} for kind, values in zip(("scale", "translation"), move, strict=False)
        ]
        datasets.append({"path": f"s{level}", "coordinateTransformations": listed})
    image = {"axes": described, "datasets": datasets}
    content = {"multiscales": [image | {"version": version}]} | more
    group.attrs.update(content if version == "0.4" else {"ome": content | {"version": version}})
    return path


def write_json(path, content):
    path.write_text(json.dumps(content))
    return path
