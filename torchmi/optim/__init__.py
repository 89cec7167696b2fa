"""Levenberg-Marquardt and adapters for other optimizers."""
