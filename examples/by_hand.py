"""Assemble a registration from its parts: a transform, a criterion per level, and an optimizer."""

import numpy as np
from scipy import ndimage

import torchmi

fixed = ndimage.gaussian_filter(np.random.default_rng(0).random((160, 160), np.float32), 5)
fixed = (fixed - fixed.min()) / np.ptp(fixed)
moving = np.cos(5 * ndimage.shift(fixed, (4.3, -2.6), mode="mirror"))

rigid = torchmi.Rigid(2)
optimizer = torchmi.LevenbergMarquardt(rigid.parameters())
for level in (2, 1, 0):
    criterion = torchmi.Criterion(fixed, moving, rigid, level=level)
    optimizer.step(criterion)
    print(f"level {level}: loss {criterion().item():.3f}, weights {rigid.weights.detach().numpy().round(3)}")
print("The true shift is (4.3, -2.6), with no rotation.")
