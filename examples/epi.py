"""Correct a distorted EPI.

An uneven field shifts an echo-planar image along its phase-encoding axis only, and piles up the signal where it
squeezes. With no field map, registration to an undistorted scan undoes both. This page uses a slice of the MNI template
from nilearn; volumes take the same call.
"""

import numpy as np
from matplotlib.figure import Figure
from nilearn import datasets
from scipy import ndimage

import torchmi

# %%
# ## A distorted scan
#
# The EPI has another contrast than the T1. Its frontal lobe is displaced by up to 9 mm along the rows, which are the
# array's axis 0, and the head has moved a little as well.
t1 = np.rot90(datasets.load_mni152_template(resolution=1).get_fdata(dtype=np.float32)[:, :, 75])
undistorted = ndimage.gaussian_filter(np.interp(t1, [0, 0.15, 0.3, 1], [0, 0.2, 1, 0.3]), 0.8)
rows, columns = np.indices(t1.shape)
shift = 9 * np.exp(-((rows - 50) ** 2 + (columns - 98) ** 2) / 2 / 22**2)
true_places = np.stack([rows + shift + 2, columns - 3.0])
epi = ndimage.map_coordinates(undistorted, true_places) * (1 + np.gradient(shift, axis=0))
epi += np.random.default_rng(0).normal(0, 0.01, epi.shape)

# %%
# ## Register along one axis
#
# `along` counts the axes of the fixed image, so the EPI is the fixed one: that holds however obliquely it was acquired.
# It is the same head, so the stage before the deformation is rigid.
result = torchmi.register(epi, t1, "bspline", linear="rigid", along=0)

brain, errors = (epi > 0.2) & (shift > 1), {}
for name, transform in {"rigid": result.matrix, "corrected": result}.items():
    places = torchmi.apply_to_points(transform, np.argwhere(brain), points_in="fixed")
    errors[name] = np.linalg.norm(places - true_places[:, brain].T, axis=1).mean()
    print(f"{name}: mean error in the distorted part {errors[name]:.2f} mm")

# %%
# ## Move the signal back
#
# `inverse=True` takes the EPI, or a whole series of them, into the T1's world. `modulate=True` multiplies by the
# Jacobian, which spreads the piled-up signal out again.
images = {
    "distorted": epi,
    "moved": np.array(torchmi.apply(result, epi, inverse=True)),
    "modulated": np.array(torchmi.apply(result, epi, inverse=True, modulate=True)),
}
differences = {name: np.abs(image - undistorted)[brain].mean() for name, image in images.items()}
print({name: round(float(difference), 3) for name, difference in differences.items()})

figure = Figure((9.6, 3.1), layout="constrained")
*panels, last = figure.subplots(1, 4)
for axes, (name, image) in zip(panels, images.items(), strict=True):
    axes.imshow(image, cmap="gray", vmin=0, vmax=1)
    axes.contour(t1, [0.1], colors="red", linewidths=0.6)
    axes.set(title=name, xticks=[], yticks=[])
figure.colorbar(last.imshow(np.array(result.jacobian()), cmap="RdBu_r", vmin=0.7, vmax=1.3))
last.set(title="Jacobian", xticks=[], yticks=[])
figure.savefig("corrected.png", dpi=90)

# %%
# On the command line:
#
# ```sh
# torchmi register epi.nii.gz t1.nii.gz -o out --transform bspline --linear rigid --along 1
# torchmi apply out bold.nii.gz -o corrected.nii.gz --inverse --modulate
# ```
#
# In a NIfTI file, BIDS' `PhaseEncodingDirection` i, j or k is axis 0, 1 or 2. Signal that has dropped out, or that two
# places have put into one voxel, cannot be recovered. The [reference page](../docs/deformable.md) has the settings.
