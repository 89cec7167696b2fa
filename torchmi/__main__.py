"""`python -m torchmi` is the command."""

from torchmi.cli.main import run

if __name__ == "__main__":
    run()
