"""The scores of a registration, as the Learn2Reg challenge defines them."""

from torchmi.metrics.fields import sdlogj, tre
from torchmi.metrics.labels import dice, hd95

__all__ = ["dice", "hd95", "sdlogj", "tre"]
