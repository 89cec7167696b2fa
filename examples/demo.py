"""Register two contrasts of the MNI brain template, which ships with nilearn, and check the answer."""

import time

import numpy as np
from nilearn import datasets
from scipy import ndimage
from scipy.spatial.transform import Rotation

import torchmi

t1 = datasets.load_mni152_template(resolution=1)
grey = datasets.load_mni152_gm_template(resolution=1).get_fdata(dtype=np.float32)
white = datasets.load_mni152_wm_template(resolution=1).get_fdata(dtype=np.float32)

# A second scan of the same brain: bright grey matter as in PET, coarse voxels, noise, and another pose.
truth = np.eye(4)
truth[:3, :3] = Rotation.from_euler("xyz", [12, -7, 16], degrees=True).as_matrix()
truth[:3, 3] = 9, -14, 11
grid = t1.affine @ np.diag([2, 2, 3, 1])
uptake = ndimage.gaussian_filter(grey + 0.25 * white, 1.5)
to_template = np.linalg.inv(truth @ t1.affine) @ grid
voxels = ndimage.affine_transform(uptake, to_template, output_shape=(99, 117, 63), order=1)
moving = torchmi.Image(voxels + np.random.default_rng(0).normal(0, 0.03, voxels.shape), grid)

print("Registering. The first run also compiles the kernels.")
torchmi.register(t1, moving)
start = time.perf_counter()
result = torchmi.register(t1, moving)
seconds = time.perf_counter() - start

brain = result.fixed.grid.to_world(np.argwhere(grey + white > 0.5)[::37])
for name, matrix in (("before", np.eye(4)), ("after", result.matrix)):
    difference = matrix - truth
    error = np.linalg.norm(brain @ difference[:3, :3].T + difference[:3, 3], axis=1).mean()
    print(f"Mean error over the brain {name}: {error:.3f} mm")
print(f"Status: {result.status}, in {seconds:.1f} s")

result.save("out/demo", overwrite=True)
print("See out/demo/report.png")
