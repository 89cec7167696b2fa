"""Train a small network to align images of different contrast, in plain PyTorch."""

import torch
from torch import nn
from torch.nn import functional

import torchmi

SIZE = 32


def smooth_noise(count: int, channels: int, knots: int) -> torch.Tensor:
    return functional.interpolate(torch.randn(count, channels, knots, knots), SIZE, mode="bicubic")


def make_batch(count: int) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    """Moving images, fixed images in another contrast and unit, and the displacement between them."""
    moving, truth = smooth_noise(count, 1, 7), smooth_noise(count, 2, 2)
    return moving, 1000 - 400 * torchmi.warp(moving, truth, padding="border").tanh(), truth


def predict(network: nn.Module, moving: torch.Tensor, fixed: torch.Tensor) -> torch.Tensor:
    coarse = network(functional.instance_norm(torch.cat([moving, fixed], 1)))
    return functional.interpolate(coarse, SIZE, mode="bilinear")


torch.manual_seed(0)
network = nn.Sequential(
    nn.Conv2d(2, 24, 4, stride=2, padding=1),
    nn.GELU(),
    nn.Conv2d(24, 24, 3, padding=1),
    nn.GELU(),
    nn.AvgPool2d(4),
    nn.Conv2d(24, 2, 3, padding=1),
)
optimizer = torch.optim.Adam(network.parameters(), lr=5e-3)
similarity = torchmi.MutualInformationLoss(bins=16)

for step in range(121):
    moving, fixed, truth = make_batch(8)
    displacement = predict(network, moving, fixed)
    warped, in_view = torchmi.warp(moving, displacement, return_mask=True)
    loss = similarity(warped, fixed, in_view)
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    if step % 30 == 0:
        # The true displacement only scores the network; training never sees it.
        error = (displacement - truth).norm(dim=1).mean()
        print(f"step {step:3}: loss {loss.item():.3f}, error {error.item():.2f} pixels")
