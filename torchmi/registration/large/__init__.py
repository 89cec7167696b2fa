"""What `register` adds for images that are not in memory, after it has aligned their overviews."""
