import threading

import pytest
import torch

from torchmi.kernels.runtime import map_threads


@pytest.mark.parametrize("records", [False, True])
def test_every_thread_has_the_caller_s_gradient_mode(set_threads, records):
    set_threads(2)
    both = threading.Barrier(2, timeout=30)

    def mode(_):
        both.wait()
        return torch.is_grad_enabled()

    with torch.set_grad_enabled(records):
        assert map_threads(mode, 2) == [records] * 2
