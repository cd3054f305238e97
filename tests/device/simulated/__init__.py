"""A second device, `sim`, that computes on the CPU, is as strict as CUDA, and counts what a GPU would be asked to do.

Its tensors are plain `torch.Tensor`s under torch's spare backend, laid over host memory. `install` patches torch and
Lightning for good, so it belongs in a process of its own. It needs private parts of torch 2.14 or later.
"""

from pathlib import Path

import torch


def what_is_missing():
    """The first thing that this torch lacks for the device, or `None`."""
    needs = {
        "a backend written in Python": hasattr(
            torch.utils.backend_registration, "_setup_privateuseone_for_python_backend"
        ),
        "storages over foreign memory": hasattr(torch._C, "_construct_storage_from_data_pointer"),
        "its C++ headers": (Path(torch.__file__).parent / "include/ATen/autocast_mode.h").exists(),
        "the internals of 2.14": torch.__version__ >= "2.14",
    }
    for need, is_there in needs.items():
        if not is_there:
            return need
    return None


def install():
    """Register the device, and `trainer.accelerator=sim`."""
    from tests.device.simulated import generators

    generators.register_backend()  # the other modules name the device as they are imported

    from fogda_torch.optim import _adam
    from tests.device.simulated import accelerator, kernels, memory

    memory.allow_deep_copies()
    kernels.register_kernels()
    kernels.register_autocast()
    accelerator.register()
    _adam._FUSED_DEVICES += ("sim",)  # take the path that CUDA takes
