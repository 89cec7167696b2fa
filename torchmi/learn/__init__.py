"""Unsupervised registration networks and their training."""
