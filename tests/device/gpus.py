"""A GPU that torch cannot use, as far as the package can tell."""

import torch

from fogda_torch._common import devices

ERRORS = {
    "too old": "CUDA error: no kernel image is available for execution on the device\nCUDA kernel errors might be …",
    "driver": "The NVIDIA driver on your system is too old (found version 11040). Please update your GPU driver",
    "taken": "CUDA error: CUDA-capable device(s) is/are busy or unavailable",
}


def plant_gpu(monkeypatch, problem, is_seen=True):
    def refuse():
        raise RuntimeError(ERRORS[problem])

    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setattr(devices, "nvidia_gpus", lambda: ["GeForce GTX 1080, 470.82"])
    monkeypatch.setattr(torch.cuda, "_lazy_init", refuse)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: is_seen)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: int(is_seen))
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device=None: (6, 1))
    monkeypatch.setattr(torch.cuda, "get_arch_list", lambda: ["sm_75", "sm_90"])
