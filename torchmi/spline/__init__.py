"""The B-spline image model and its pyramid."""
