"""The networks and the warp outside eager Python, and on other devices."""

import pytest
import torch

from torchmi import Image, Warp
from torchmi.learn import AffineNetwork, VelocityNetwork
from torchmi.registration.network.predict import predict


class Aligner(torch.nn.Module):
    def __init__(self, network, **options):
        super().__init__()
        self.network, self.warp = network, Warp(**options)

    def forward(self, fixed, moving):
        return self.warp(moving, self.network(fixed, moving) if self.network else torch.cat([fixed, -moving], 1))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "shape"),
    [
        (lambda: Aligner(VelocityNetwork(2, (4, 4), steps=1, passes=2)), (12, 15)),
        (lambda: Aligner(AffineNetwork(2, "affine", (4,), passes=2), degree=1), (12, 15)),
        (lambda: Aligner(AffineNetwork(3, "rigid", (4,), passes=1), degree=1), (6, 7, 8)),
        (lambda: Aligner(None, labels=True), (12, 15)),
    ],
    ids=["velocity", "affine", "rigid", "labels"],
)
def test_an_exported_and_saved_model_takes_new_images(build, shape, tmp_path):
    torch.manual_seed(0)
    model, batch = build().eval(), {0: torch.export.Dim("batch", max=1024)}
    for weights in model.parameters():
        weights.data += 0.1 * torch.randn_like(weights)
    sizes, counts = (None, [2]) if model.network else ((batch, batch), [1, 3])
    example = tuple(torch.rand(2, 1, *shape) for _ in range(2))
    torch.export.save(torch.export.export(model, example, dynamic_shapes=sizes), tmp_path / "model.pt2")
    exported = torch.export.load(tmp_path / "model.pt2").module()
    for count in counts:
        fixed, moving = torch.rand(2, count, 1, *shape)
        expected = model(fixed, moving)
        assert (expected - moving).abs().max() > 0.01
        torch.testing.assert_close(exported(fixed, moving), expected, atol=1e-4, rtol=0)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("network", [VelocityNetwork(2, (4,)), AffineNetwork(2, widths=(4,)), None])
def test_tracing_is_refused_by_name(network):
    with pytest.raises(NotImplementedError, match="torch.jit.trace .* use torch.export"):
        torch.jit.trace(Aligner(network, degree=1), tuple(torch.rand(2, 1, 1, 8, 8)))


@pytest.mark.parametrize("half", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("kind", [VelocityNetwork, AffineNetwork])
def test_a_network_in_half_precision_predicts_in_float32(kind, half):
    torch.manual_seed(0)
    network, images = kind(2, widths=(4, 4)), torch.rand(2, 1, 1, 12, 15)
    for weights in network.parameters():
        weights.data += 0.05 * torch.randn_like(weights)
    expected = network(*images).weights
    found = network.to(half)(*images.to(half)).weights
    torch.testing.assert_close(found, expected, atol=0.05 * expected.abs().max().item(), rtol=0)


def test_a_copy_of_the_network_runs_on_the_device_that_is_asked_for():
    def stop(module, images):
        raise LookupError({tensor.device.type for tensor in (*images, *module.parameters())})

    network, image = VelocityNetwork(2, (4,)), Image(torch.rand(8, 8))
    network.register_forward_pre_hook(stop)
    with pytest.raises(LookupError, match="^{'meta'}$"):
        predict(network, image, image, device="meta")
    assert next(network.parameters()).device.type == "cpu"
