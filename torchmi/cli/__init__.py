"""The torchmi command: argument handling and progress bars."""
