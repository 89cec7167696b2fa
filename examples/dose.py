"""Carry a dose and contours, with rigid bones.

Between a planning CT and the scan of a treatment day, the bladder fills and the legs turn, but no bone bends. This page
tells the registration so, and carries the plan's contours and dose to the day's anatomy. It uses a made-up slice of a
pelvis; volumes take the same call.
"""

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage
from scipy.spatial.distance import pdist

import torchmi

# %%
# ## Two scans
#
# The pixels are 2 mm wide. On the day, the bladder has pushed the prostate back, and one femur has moved.
rows, columns = np.indices((128, 176)).astype(float)


def disc(row, column, height, width):
    return np.hypot((rows - row) / height, (columns - column) / width) < 1


def bump(row, column, width):
    return np.exp(-((rows - row) ** 2 + (columns - column) ** 2) / 2 / width**2)


def image(values):
    return torchmi.Image(values, np.diag([2.0, 2.0, 1.0]))


femurs = disc(66, 38, 14, 14), disc(66, 138, 14, 14)
organs = 1 * disc(44, 88, 15, 20) + 2 * disc(72, 88, 10, 11)
grain = ndimage.gaussian_filter(np.random.default_rng(0).normal(0, 150, rows.shape), 1.5)
plan = np.where(disc(64, 88, 56, 82), grain + np.array([0, -120, 110])[organs] + 600 * sum(femurs), -1000)
dose = 60 * bump(72, 88, 14)

soft = np.minimum(ndimage.distance_transform_edt(~(femurs[0] | femurs[1])) / 16, 1) ** 2
leg = np.clip((columns - 100) / 16, 0, 1)
true_places = np.stack(
    [rows - 8 * soft * bump(62, 88, 22) + 3 * leg, columns + 0.12 * soft * (88 - columns) * bump(50, 88, 30)]
)
today = ndimage.map_coordinates(plan, true_places, order=1, mode="nearest")
today += np.random.default_rng(1).normal(0, 25, today.shape)

# %%
# ## Register
#
# The day's scan is the fixed image, since everything is to be carried onto it, and a threshold finds its bones. Each
# connected part of `rigid_mask` moves on its own. Soft tissue is faint beside bone and air, so both scans are clipped.
bones = ndimage.binary_opening(today > 300)
scans = image(today.clip(-250, 250)), image(plan.clip(-250, 250))
result = torchmi.register(*scans, "bspline", linear="rigid", rigid_mask=bones)
free = torchmi.register(*scans, "bspline", linear="rigid")

points, changes = 2.0 * np.argwhere(bones & (columns > 88)), {}
for name, each in {"free": free, "rigid bones": result}.items():
    changes[name] = np.abs(pdist(torchmi.apply_to_points(each, points, points_in="fixed")) - pdist(points)).max()
    print(f"{name}: distances within a femur change by up to {changes[name]:.2f} mm")

# %%
# ## Carry the contours and the dose
#
# Contours are labels. A dose is energy per mass, so it is moved as it is, without `modulate`. It may lie on a coarser
# grid of its own.
contours = np.array(torchmi.apply(result, image(organs), labels=True))
carried = np.array(torchmi.apply(result, image(dose), degree=1))

prostate = ndimage.map_coordinates(organs, true_places, order=0) == 2
overlap = 2 * (prostate & (contours == 2)).sum() / (prostate.sum() + (contours == 2).sum())
dose_error = np.abs(carried - ndimage.map_coordinates(dose, true_places))[prostate].mean()
print(f"{result.status}; the prostate's Dice is {overlap:.2f}, and its dose is off by {dose_error:.2f} Gy on average")

figure = Figure((9.6, 2.6), layout="constrained")
*panels, last = figure.subplots(1, 3)
for axes, title, labels, values in zip(
    panels, ("as planned", "carried"), (organs, contours), (dose, carried), strict=True
):
    axes.imshow(today, cmap="gray", vmin=-250, vmax=250)
    axes.contour(labels > 0, [0.5], colors="red", linewidths=0.8)
    axes.contour(values, [20, 40], colors="yellow", linewidths=0.5)
    axes.set(title=title, xticks=[], yticks=[])
figure.colorbar(last.imshow(np.array(result.jacobian(log=True)), cmap="RdBu_r", vmin=-0.5, vmax=0.5))
last.contour(bones, [0.5], colors="black", linewidths=0.5)
last.set(title="log Jacobian", xticks=[], yticks=[])
figure.savefig("carried.png", dpi=90)

# %%
# If an organ has been drawn on both scans, `labels=(todays, planned)` makes the outlines meet. Inside an organ without
# detail, the deformation only interpolates, and so does the dose. torchmi is no medical device: check each result. The
# [reference page](../docs/deformable.md) has the settings.
