"""Register two files, then carry labels and points across and hand the transform to another tool."""

import numpy as np
from scipy import ndimage

import torchmi

# A stand-in for two scans: one texture in two contrasts, the second with a header that is 6 mm off.
texture = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(48, 56, 40)), 2.5)
header = np.diag([2.0, 2.0, 3.0, 1.0])
shifted = header.copy()
shifted[0, 3] = 6
torchmi.save(torchmi.Image(texture, header), "fixed.nii.gz")
torchmi.save(torchmi.Image(np.exp(-30 * texture), shifted), "moving.nii.gz")

result = torchmi.register("fixed.nii.gz", "moving.nii.gz")
result.save("out", overwrite=True)

labels = torchmi.Image((texture > 0).astype(np.uint8), shifted)
carried = torchmi.apply("out", labels, labels=True)
print(f"labels that land on their own voxel: {np.mean(np.array(carried) == (texture > 0)):.1%}")

point = torchmi.apply_to_points("out", [40.0, 50.0, 60.0], points_in="fixed")
print("the fixed point (40, 50, 60) lies at", point.round(1), "in the moving image")

torchmi.save_transform(result.transform, "for_ants.mat")
