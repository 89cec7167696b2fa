"""The scores of a registration, as the Learn2Reg challenge defines them."""

from torchmi.metrics.fields import sdlogj as sdlogj
from torchmi.metrics.fields import tre as tre
from torchmi.metrics.labels import dice as dice
from torchmi.metrics.labels import hd95 as hd95

__all__ = ["dice", "hd95", "sdlogj", "tre"]
