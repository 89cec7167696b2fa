"""A template, and where volumes differ.

Four people's brains are averaged in their average shape. Two of them have larger ventricles, and the deformations from
the template show where and by how much. To be quick, each brain is one slice. It needs nilearn, for the MNI template.
"""

import numpy as np
from matplotlib.figure import Figure
from nilearn.datasets import load_mni152_template
from scipy import ndimage

import torchmi

# %%
# ## A cohort
#
# Each person is the same slice under a random bend, pose and gain. In the patients, the middle is also magnified by
# 20% along each axis, which is 44% in area.
brain = np.array(load_mni152_template(1).dataobj[::2, ::2, 94])
rng, indices = np.random.default_rng(0), np.indices(brain.shape)
outwards = indices - np.array([49, 60])[:, None, None]
swelling = (1 - 1 / 1.2) * outwards * np.exp(-((np.linalg.norm(outwards, axis=0) / 18) ** 4))
# The MNI template is exactly symmetric, as no brain is.
asymmetry = 4 * np.sin(indices[::-1] / 15)
is_patient, images = np.arange(4) >= 2, []
for ill in is_patient:
    bend = ndimage.gaussian_filter(rng.normal(size=indices.shape), (0, 12, 12))
    voxels = ndimage.map_coordinates(brain, indices + asymmetry + bend / bend.std() - ill * swelling)
    voxels = rng.uniform(50, 500) * ndimage.rotate(voxels, rng.uniform(-10, 10), reshape=False)
    images.append(torchmi.Image(voxels, np.diag([2, 2, 1])))

# %%
# ## Build the template
#
# As a command, for files, it is `torchmi template sub-*.nii.gz -o out`. With `output="out"`, this call would write the
# same folder, and resume if it were stopped.
group = torchmi.build_template(images)
print(group)
group.report().savefig("template_report.png", dpi=75)

# %%
# ## Map the volumes
#
# Each result maps the template to one person, so its Jacobian determinant is that person's volume for each unit of the
# template's. Logarithms make growth and shrinkage count alike. They include the affine part, and so the size of the
# whole head: subtract `np.log(np.linalg.det(result.matrix))` to leave that out.
logs = np.log([torchmi.jacobian_determinant(result.transform, group.image.grid) for result in group.results])
ratio = np.exp(logs[is_patient].mean(0) - logs[~is_patient].mean(0))
middle = ratio[43:56, 54:67].mean()
print(f"In the middle, the patients have {middle:.2f} times the area of the others")

template = np.array(group.image)
figure = Figure((8, 4), layout="constrained")
left, right = figure.subplots(1, 2)
left.imshow(template.T, "gray", origin="lower")
shown = np.ma.masked_where(template < 0.1 * template.max(), ratio)
figure.colorbar(right.imshow(shown.T, "RdBu_r", origin="lower", vmin=0.5, vmax=1.5))
left.set(title="template", xticks=[], yticks=[])
right.set(title="patients over the others", xticks=[], yticks=[])
figure.savefig("volume_ratio.png", dpi=90)

# %%
# The blue ring is the tissue that the swelling has compressed. `torchmi.apply(group.results[i], labels, labels=True)`
# brings a person's labels onto the template, and `inverse=True` takes the template's to that person.
# [Groups of images](../docs/groups.md#templates) has the details.
