"""torchmi fit: train a registration network."""

from torchmi.io.files import require


def main(argv: list[str]) -> int:
    """Train as the arguments after `torchmi fit` say, and return the exit status."""
    require("lightning", "train", "torchmi fit")
    from torchmi.cli.training import train

    if checkpoint := train(argv):
        print(f"Use the network with: torchmi register FIXED MOVING -o OUT --model {checkpoint}")
    return 0
