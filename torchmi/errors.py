"""The error for input that torchmi cannot use."""


class InputError(ValueError):
    """A file, image or setting is unusable. The message is one line that names the cause."""
