"""Stitching a mosaic.

Nine tiles of a stained section come from a stage that errs by a few pixels, under a lamp that darkens their corners.
One of them is blank. It needs scikit-image, for the section.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image
from skimage import data

import torchmi

# %%
# ## Tiles
#
# They are 190 pixels wide, and the stage was asked to move by 152, for an overlap of 20%.
section, stage = data.immunohistochemistry(), 152 * np.indices((3, 3)).reshape(2, -1).T[:, ::-1]
truth = stage + np.random.default_rng(0).integers(0, 12, stage.shape)
lamp = np.exp(-0.4 * np.square(np.mgrid[-1:1:190j, -1:1:190j]).sum(0))[..., None]
files = [Path(f"tile_{index}.tif") for index in range(9)]
for index, (file, (x, y)) in enumerate(zip(files, truth, strict=True)):
    pixels = section[y : y + 190, x : x + 190] * lamp * (index != 8)
    Image.fromarray(pixels.astype(np.uint8)).save(file)

# %%
# ## Stitch
#
# The tiles' places come from a grid here. `positions=stage` would do as well, and so would Fiji's
# TileConfiguration.txt in place of the files. As a command it is
# `torchmi stitch tile_*.tif --grid 3 3 --overlap 0.2 --flat-field -o mosaic`.
group = torchmi.stitch(files, grid=(3, 3), overlap=0.2, flat_field=True, output="mosaic", report=False)
print(group)
print(group.results[8].reason)
group.report().savefig("mosaic_report.png", dpi=75)

# %%
# ## Where the tiles lie
#
# Each result maps the mosaic's pixels to one tile's, so points go between the two, and `torchmi apply mosaic/tile_4
# cells.csv --points-in moving -o all.csv` does the same for a table.
found = np.array([torchmi.apply_to_points(result, [0, 0], points_in="moving") for result in group.results[:8]])
errors = np.linalg.norm((found - found[0]) - (truth[:8] - truth[0]), axis=1)
print(f"The tiles are placed to {errors.max():.2f} pixels")

# %%
# ## With and without the flat field
#
# The mosaic's file is a tiled pyramid, written block by block. `group.image` makes the same pixels in memory.
mosaics = {
    "as taken": torchmi.stitch(files, stage).image,
    "flat_field=True": torchmi.load("mosaic/mosaic.ome.tif", channel="all"),
}
figure = Figure((9, 4.7), layout="constrained")
for axes, (title, mosaic) in zip(figure.subplots(1, 2), mosaics.items(), strict=True):
    axes.imshow(np.array(mosaic))
    axes.set(title=title, xticks=[], yticks=[])
figure.savefig("two_mosaics.png", dpi=90)

# %%
# [Groups of images](../docs/groups.md#mosaics) covers 3-D tiles, units, and what makes a tile doubtful.
