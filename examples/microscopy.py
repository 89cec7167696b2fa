"""Microscopy and units.

Two rounds of imaging show one section through different objectives. Each has a channel of nuclei and a marker of its
own. The nuclei align the rounds, and the marker comes along. It needs scikit-image, for the section.
"""

import numpy as np
import tifffile
from matplotlib.figure import Figure
from scipy import ndimage
from skimage import color, data

import torchmi

# %%
# ## Two OME-TIFF files
#
# The first round has pixels of 1 µm. The second has pixels of 0.5 µm and a smaller field, which begins 70 µm to the
# right and 40 µm down, and is rotated by 8°.
stains = color.rgb2hed(data.immunohistochemistry())
nuclei, marker = (ndimage.gaussian_filter(stains[..., i], 1) / np.percentile(stains[..., i], 99.5) for i in (0, 2))
cos, sin = np.cos(np.radians(8)), np.sin(np.radians(8))
first = [each[::2, ::2] for each in (nuclei, np.zeros_like(marker))]
second = [ndimage.affine_transform(each, [[cos, sin], [-sin, cos]], (80, 140), (300, 300)) for each in (nuclei, marker)]
for name, channels, microns in (("first.ome.tif", first, 1.0), ("second.ome.tif", second, 0.5)):
    photons = np.random.default_rng(0).poisson(200 * np.clip(channels, 0, None) + 5).astype(np.uint16)
    sizes = {"PhysicalSizeX": microns, "PhysicalSizeY": microns}
    tifffile.imwrite(name, photons, metadata={"axes": "CYX", "Channel": {"Name": ["nuclei", "marker"]}, **sizes})

# %%
# ## Choose a channel
#
# The world of a calibrated picture is in millimetres, like that of a scan, with x along the columns and y down the
# rows. A picture with no pixel size is in pixels, unless you give one: `load(path, spacing="0.5um")`.
fixed = torchmi.load("first.ome.tif", channel="nuclei")
moving = torchmi.load("second.ome.tif", channel="nuclei")
for image in (fixed, moving):
    print(image.shape, "pixels of", image.grid.spacing, image.grid.unit)

# %%
# ## Register
#
# The pixel sizes account for the magnification, so a rigid transform is enough. Matrices and points are in millimetres
# too. The same as a command is `torchmi register first.ome.tif second.ome.tif --channel nuclei -o out`.
result = torchmi.register(fixed, moving)
corner = 1000 * torchmi.apply_to_points(result, [0, 0], points_in="moving")
angle = np.degrees(np.arctan2(result.matrix[0, 1], result.matrix[0, 0]))
print(
    f"{result.status}: the second field begins at x = {corner[0]:.1f}, y = {corner[1]:.1f} µm, rotated by {angle:.1f}°"
)

# %%
# ## Move every channel
#
# `result.warped` has only the channel that was registered. `apply` and the result folder keep them all, on a last axis,
# with their names and the fixed image's pixel size. Outside the second field, a channel gets its background level, or
# 0 if tissue fills the field as it does here.
aligned = torchmi.apply(result, "second.ome.tif")
torchmi.save(aligned, "aligned.ome.tif")
print(aligned.shape, aligned.channels)

nuclei_1, (nuclei_2, marker_2) = np.array(fixed) / 200, np.moveaxis(np.array(aligned), -1, 0) / 200
panels = {
    "second round, as taken": (np.dstack([np.array(moving) / 200] * 3), 150),
    "nuclei: first magenta, second green": (np.dstack([nuclei_1, nuclei_2, nuclei_1]), 256),
    "first nuclei, second marker": (np.dstack([marker_2, 0.6 * marker_2, nuclei_1]), 256),
}
figure = Figure((10, 3.6), layout="constrained")
for axes, (title, (colours, width)) in zip(figure.subplots(1, 3), panels.items(), strict=True):
    axes.imshow(colours.clip(0, 1), extent=(0, width, width, 0))
    axes.set(title=title, xlabel="µm")
figure.savefig("aligned_rounds.png", dpi=90)

# %%
# [Microscopy and pictures](../docs/microscopy.md) covers stacks, time-lapses, and files whose axes or units are wrong.
