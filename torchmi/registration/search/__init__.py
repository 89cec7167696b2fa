"""Finding the pose from which a fit starts."""
