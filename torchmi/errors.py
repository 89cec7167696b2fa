"""The error for input that torchmi cannot use."""


class InputError(ValueError):
    """A file, image or setting is unusable. The message is one line that names the cause."""


def is_out_of_memory(error: BaseException) -> bool:
    """Whether an allocation failed. torch, ITK and LLVM say so only in the words of a RuntimeError."""
    words = ("allocate memory", "out of memory", "not enough memory", "bad_alloc")
    return isinstance(error, MemoryError) or (
        isinstance(error, RuntimeError | OSError) and any(word in str(error).lower() for word in words)
    )
