"""Two stains and their annotations.

A pathologist has outlined a region on one section of a block, and it is wanted on the next section, which has another
stain. The slides here are small and made up, but every call is the same for ones of many gigabytes. It needs
scikit-image, for the tissue.
"""

import json
from pathlib import Path

import numpy as np
import tifffile
from matplotlib.figure import Figure
from scipy import ndimage
from skimage import color, data

import torchmi

# %%
# ## Two slides
#
# The first shows an antibody in brown. The second is coloured like haematoxylin and eosin, and lies turned by 20° and
# slightly bent. Both are tiled pyramids with pixels of 0.5 µm, as a scanner's `.svs` would be.
tissue = data.immunohistochemistry()
rows, columns = np.mgrid[:512, :512]
window = np.clip((235 - np.hypot(rows - 256, 1.1 * (columns - 256))) / 8, 0, 1)[..., None]
stains = window * color.rgb2hed(tissue)
cos, sin = np.cos(np.radians(20)), np.sin(np.radians(20))


def in_first(x, y):
    """Where a pixel of the second slide lies on the first."""
    x, y = x - 250 + 5 * np.sin(y / 70), y - 265 + 5 * np.sin(x / 90)
    return 256 + cos * x - sin * y, 256 + sin * x + cos * y


pink = color.hed2rgb(stains[..., [0, 2, 1]] * [2.0, 0.8, 0])
second = np.dstack([ndimage.map_coordinates(pink[..., c], in_first(columns, rows)[::-1], cval=1) for c in range(3)])
for name, colours in (("ihc.ome.tif", color.hed2rgb(stains)), ("he.ome.tif", second)):
    pixels = (255 * colours.clip(0, 1)).astype(np.uint8)
    with tifffile.TiffWriter(name) as file:
        file.write(pixels, tile=(256, 256), subifds=1, metadata={"PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5})
        file.write(pixels.reshape(256, 2, 256, 2, 3).mean((1, 3)).astype(np.uint8), tile=(256, 256), subfiletype=1)

# %%
# The annotation is on the second slide. QuPath writes such a file with *File > Export objects as GeoJSON*.
outline = [[180, 170], [330, 190], [350, 320], [200, 340], [180, 170]]
properties = {"objectType": "annotation", "classification": {"name": "Stroma"}}
feature = {"type": "Feature", "geometry": {"type": "Polygon", "coordinates": [outline]}, "properties": properties}
Path("he.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": [feature]}))

# %%
# ## Register
#
# The slide with the annotation is the moving one. Sections bend, so the transform is a deformation. Of a large slide,
# only one level of a few million pixels is read for it. The same as a command is
# `torchmi register ihc.ome.tif he.ome.tif --transform bspline -o out`.
result = torchmi.register("ihc.ome.tif", "he.ome.tif", "bspline")
print(result.status)

# %%
# ## Carry the slide and the annotation across
#
# With `output`, the slide is written tile by tile into a pyramid, and is never whole in memory. The annotation keeps
# its properties, and its edges gain vertices where they bend. As commands, these are
# `torchmi apply out he.ome.tif -o he_on_ihc.ome.tif` and `torchmi apply out he.geojson -o ihc.geojson`.
torchmi.apply(result, "he.ome.tif", output="he_on_ihc.ome.tif")
torchmi.apply(result, "he.geojson", output="ihc.geojson")

(moved,) = json.loads(Path("ihc.geojson").read_text())["features"]
found = np.array(moved["geometry"]["coordinates"][0])
# GeoJSON counts from a pixel's corner, and `in_first` from its centre.
true = np.column_stack(in_first(*(np.array(outline).T - 0.5))) + 0.5
error = np.linalg.norm(found[:, None] - true, axis=-1).min(0).max()
print(moved["properties"])
print(f"{len(found)} vertices; the corners are within {error:.1f} pixels of the truth")

# %%
# ## Look
#
# `level=` reads a coarser level of a pyramid. On a real slide, choose one that is about as large as the screen.
panels = {
    "as outlined": ("he.ome.tif", np.array(outline)),
    "both carried across": ("he_on_ihc.ome.tif", found),
    "on the other stain": ("ihc.ome.tif", found),
}
figure = Figure((10, 3.6), layout="constrained")
for axes, (title, (name, line)) in zip(figure.subplots(1, 3), panels.items(), strict=True):
    axes.imshow(torchmi.load(name, channel="all", level=0), extent=(0, 512, 512, 0))
    axes.plot(*line.T, color="lime")
    axes.set(title=title, xticks=[], yticks=[])
figure.savefig("carried_annotation.png", dpi=90)

# %%
# [Images larger than memory](../docs/large.md) covers OME-Zarr, GeoTIFF, workers and resuming.
