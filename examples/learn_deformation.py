"""Learning features for a deformation.

A deformable `RegistrationLayer` passes the gradient of its field back to the images that it was found on. Here a small
network learns which features to register, from nothing but the overlap of labels after the registration. New scans
need no labels.
"""

import os
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy import ndimage
from torch import nn

import torchmi
from torchmi import metrics
from torchmi.learn.optimizer import ConvolutionMuon

# %%
# ## Scans with labels
#
# If the variable `HIPPOCAMPUS` names a folder with the `images/` and `labels/` of task 4 of the Medical Segmentation
# Decathlon, the script trains on those, as [a benchmark](../docs/benchmarks.md#layer_features) does.
# Otherwise it makes up small scans, as for this page: an organ of two parts, under a shading that differs in each.
FOLDER = os.environ.get("HIPPOCAMPUS")
SHAPE = (32, 52, 32) if FOLDER else (24, 24, 24)
STEPS = int(os.environ.get("TRAINING_STEPS", 3000 if FOLDER else 250))
rng = np.random.default_rng(0)
torch.manual_seed(0)


def centred(voxels, mode="constant"):
    """(1, 1, *SHAPE), cropped or padded."""
    ends = [((new - old) // 2, (new - old + 1) // 2) for new, old in zip(SHAPE, voxels.shape, strict=True)]
    return nn.functional.pad(voxels[None, None].float(), [end for pair in ends[::-1] for end in pair], mode)


def read(name):
    scan, labels = (torchmi.load(Path(FOLDER, part, name)).data.float() for part in ("images", "labels"))
    return centred((scan / scan.quantile(0.995)).clamp(0, 1), "replicate"), centred(labels)


def make_up():
    bends, shading = ndimage.gaussian_filter(rng.normal(size=(2, 3, *SHAPE)), 6, axes=(2, 3, 4))
    x, y, z = np.indices(SHAPE) - 11.5 + 1.5 * bends / bends.std()
    labels = (np.hypot(np.hypot(x, z) / 5, y / 8) < 1) * (1 + (y > 0))
    return centred(torch.tensor(labels / 2 + shading[0] / shading.std())), centred(torch.tensor(labels))


if FOLDER:
    subjects = [read(name) for name in sorted(path.name for path in Path(FOLDER, "images").glob("*.nii.gz"))[:170]]
else:
    subjects = [make_up() for _ in range(110)]
scans, labels = (torch.cat(each) for each in zip(*subjects, strict=True))
training, validation = np.split(np.arange(len(scans)), [len(scans) * 15 // 17])


# %%
# ## A network, and the layer behind it
#
# The network gives three channels at half the resolution. The layer compares them by their squared difference, which
# returns a loss for each item and so gets a whole batch at once. The smoothness is learned too.
def block(inputs, size=3, **options):
    return [nn.Conv3d(inputs, 24, size, **options), nn.InstanceNorm3d(24, affine=True), nn.LeakyReLU(0.1)]


def squares(warped, fixed, mask):
    return ((warped - fixed).square() * mask).flatten(1).mean(1)


network = nn.Sequential(
    *block(1, 4, stride=2, padding=1),
    *(part for reach in (1, 2, 4, 1) for part in block(24, padding=reach, dilation=reach)),
    nn.Conv3d(24, 3, 1),
    nn.InstanceNorm3d(3),
).to(memory_format=torch.channels_last_3d)
log_smoothness = nn.Parameter(torch.tensor(-0.5))


def register(fixed, moving):
    smoothness = log_smoothness.exp()
    layer = torchmi.RegistrationLayer("bspline", similarity=squares, control_spacing=3, smoothness=smoothness)
    return layer(*network(torch.cat([fixed, moving])).chunk(2))


# %%
# ## Train on the overlap of labels
#
# The result is found on the small feature maps, and `warp` fits it to the full-size labels. The subjects of
# `validation` are kept out of the training.
@torch.no_grad()
def carried_labels():
    return torchmi.warp(labels[moving], register(scans[fixed], scans[moving]), labels=True)


fixed, moving = validation[:-1], validation[1:]
carried = {"unregistered": labels[moving], "before training": carried_labels()}
optimizer = ConvolutionMuon([*network.parameters(), log_smoothness], lr=8e-3)
schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: 1 - step / STEPS)
for _ in range(STEPS):
    pair = rng.choice(training, 2, replace=False)
    target, source = torch.cat([labels[pair] == 1, labels[pair] == 2], 1).float().chunk(2)
    warped = torchmi.warp(source, register(*scans[pair].chunk(2)), degree=1)
    overlap = 2 * (warped * target).sum((2, 3, 4)) / (warped + target).sum((2, 3, 4))
    optimizer.zero_grad()
    (1 - overlap.mean()).backward()
    nn.utils.clip_grad_norm_(network.parameters(), 0.3)
    optimizer.step()
    schedule.step()

# %%
# ## Try it on other subjects
carried["after training"], features = carried_labels(), network(scans[fixed]).detach()
shown = {"fixed scan": scans[fixed], "a learned feature": features, "fixed labels": labels[fixed]}
dice = {name: metrics.dice(each, labels[fixed]).mean().item() for name, each in carried.items()}
print("Dice:", ", ".join(f"{value:.2f} {name}" for name, value in dice.items()))

figure = Figure((12, 2.3), layout="constrained")
for axes, (title, volumes) in zip(figure.subplots(1, 6), (shown | carried).items(), strict=True):
    axes.imshow(volumes[0, 0, volumes.shape[2] // 2].numpy(), cmap="gray")
    axes.set(title=title, xticks=[], yticks=[])
figure.savefig("carried_labels.png", dpi=80)

# %%
# [The registration layer](../docs/layer.md) has the penalty, and says when the gradient is not to be trusted.
