"""An affine warp of a large file by another tool, for `benchmarks.large`. It does not import torchmi.

python large_peers.py pyvips|dask SOURCE MATRIX OUTPUT
"""

import itertools
import sys

import numpy as np

MARGIN = 11


def by_pyvips(source, matrix, output):
    import pyvips

    image, forward = pyvips.Image.new_from_file(source), np.linalg.inv(matrix)
    moved = image.affine(
        forward[:2, :2].ravel().tolist(),
        interpolate=pyvips.Interpolate.new("bicubic"),
        odx=forward[0, 2],
        ody=forward[1, 2],
        oarea=[0, 0, image.width, image.height],
    )
    moved.tiffsave(output, tile=True, tile_width=512, tile_height=512, pyramid=True, compression="deflate", level=1)


def by_dask(source, matrix, output):
    import dask.array
    import zarr
    from scipy import ndimage

    array = zarr.open_array(f"{source}/0", mode="r")
    linear, shift = matrix[-2::-1, -2::-1], matrix[-2::-1, -1]

    def block(block_info):
        spans = np.array(block_info[None]["array-location"])
        corners = np.array(list(itertools.product(*spans))) @ linear.T + shift
        low, high = (
            (each.astype(int)).clip(0, array.shape) for each in (corners.min(0) - MARGIN, corners.max(0) + MARGIN)
        )
        part, offset = array[tuple(map(slice, low, high))], linear @ spans[:, 0] + shift - low
        return ndimage.affine_transform(part, linear, offset, tuple(np.ptp(spans, axis=1)), order=3)

    chunks = dask.array.core.normalize_chunks((128, 256, 256), array.shape)
    dask.array.map_blocks(block, chunks=chunks, meta=np.empty((0, 0, 0), array.dtype)).to_zarr(output, overwrite=True)


if __name__ == "__main__":
    tool, source, matrix, output = sys.argv[1:]
    {"pyvips": by_pyvips, "dask": by_dask}[tool](source, np.loadtxt(matrix), output)
