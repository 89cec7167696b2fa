"""From two images to a result: criterion, starting pose, levels, verdict and report."""
