"""Images that are read and written one box at a time."""
