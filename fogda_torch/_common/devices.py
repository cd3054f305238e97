"""Whether torch can use a device, and full float32 on it."""

import os
import shutil
import subprocess
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch

_INSTALL = "install a build of torch for it, as pytorch.org/get-started/locally shows"
_AMPERE = (8, 0)  # the compute capability of the first GPUs with TF32


def default_device() -> torch.device:
    """The device that Lightning's `accelerator=auto` takes."""
    if torch.backends.mps.is_available():
        return torch.device("mps")
    if torch.cuda.is_available():
        return torch.device("cuda", 0)
    return torch.device("cpu")


def device_name(device: torch.device) -> str:
    """A GPU's model, or else the type of the device."""
    return torch.cuda.get_device_name(device) if device.type == "cuda" else device.type


def cudnn_version() -> int | None:
    """cuDNN's version, or `None` if torch will not give it.

    torch raises if any visible GPU is too old for its cuDNN, even one that only drives a display.
    """
    try:
        return torch.backends.cudnn.version()
    except RuntimeError:
        return None


def synchronize(device: torch.device) -> None:
    """Block until the device has finished its queued work, like `torch.cuda.synchronize` for any device."""
    torch.zeros((), device=device).item()


def why_unusable(device: torch.device) -> str | None:
    """One line with the cause and the fix, if torch cannot compute on the device."""
    try:
        # torch's own warnings on a GPU that it does not support take a dozen lines, and a working one needs none.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            _try_kernels(device)
    except Exception as error:  # drivers and builds fail in many ways
        return f"torch {torch.__version__} cannot use {device} ({_first_sentence(error)}): {_fix_for(device, error)}"
    return None


def _try_kernels(device: torch.device) -> None:
    """Run a kernel each of torch, cuBLAS and cuDNN, which drop support for old GPUs in different releases."""
    ones = torch.ones(1, 1, 4, 4, device=device)
    torch.nn.functional.conv2d(ones, ones @ ones).sum().item()


def _first_sentence(error: Exception) -> str:
    lines = str(error).strip().splitlines()
    if not lines:
        return type(error).__name__
    sentence, _, _ = lines[0].partition(". ")
    return sentence


def _fix_for(device: torch.device, error: Exception) -> str:
    message = str(error).lower()
    if device.type != "cuda":
        return "choose another device"
    if "out of memory" in message or "busy" in message:
        return "another process holds the GPU, which nvidia-smi shows; stop it, or choose another GPU"
    if "invalid device ordinal" in message:
        return f"there are {torch.cuda.device_count()} GPUs, counted from 0"
    if "no nvidia driver" in message or "no cuda gpus" in message:
        return "check that nvidia-smi lists a GPU, and that CUDA_VISIBLE_DEVICES does not hide it"
    if "driver" in message:
        return f"update the driver to one for CUDA {torch.version.cuda}, or {_INSTALL}"
    try:
        major, minor = torch.cuda.get_device_capability(device)
        built_for = " ".join(torch.cuda.get_arch_list())
    except Exception:  # a build without CUDA cannot even ask
        return _INSTALL
    return f"the GPU is sm_{major}{minor}, and this torch is built for {built_for}; {_INSTALL}"


def unseen_gpu() -> str | None:
    """One line, if the machine has an NVIDIA GPU that torch does not see, as with an old driver or a CPU build."""
    is_hidden_on_purpose = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
    if is_hidden_on_purpose or torch.cuda.is_available() or not nvidia_gpus():
        return None
    return why_unusable(torch.device("cuda", 0))


def nvidia_gpus() -> list[str]:
    """Each GPU's name and driver, as nvidia-smi gives them."""
    if not shutil.which("nvidia-smi"):
        return []
    command = ["nvidia-smi", "--query-gpu=name,driver_version", "--format=csv,noheader"]
    try:
        result = subprocess.run(command, capture_output=True, text=True, timeout=20, check=True)
    except (OSError, subprocess.SubprocessError):
        return []
    return result.stdout.splitlines()


def uses_tf32(device: torch.device) -> bool:
    """Whether float32 convolutions keep only 10 bits of their inputs, which is torch's default from Ampere on."""
    if device.type != "cuda" or torch.cuda.get_device_capability(device) < _AMPERE:
        return False
    if os.environ.get("NVIDIA_TF32_OVERRIDE") == "0":
        return False
    cudnn: Any = torch.backends.cudnn
    if _has_switch_for_each_operation():
        return cudnn.conv.fp32_precision == "tf32"
    return cudnn.allow_tf32


@contextmanager
def full_float32(device: torch.device) -> Iterator[None]:
    """Compute in true float32 inside the block: TF32, bfloat16 matmuls and autocast are all off."""
    switches = _precision_switches()
    with ExitStack() as stack:
        # The two older switches must agree with those for each operation, and also set them. So the newer ones are
        # saved first, set last and restored last.
        for switch in switches:
            stack.callback(setattr, switch, "fp32_precision", switch.fp32_precision)
        # An older switch cannot be read once a program has used the newer ones.
        with suppress(RuntimeError):
            stack.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
            torch.set_float32_matmul_precision("highest")
        with suppress(RuntimeError):
            stack.callback(setattr, torch.backends.cudnn, "allow_tf32", torch.backends.cudnn.allow_tf32)
            torch.backends.cudnn.allow_tf32 = False
        for switch in switches:
            switch.fp32_precision = "ieee"
        stack.enter_context(torch.autocast(device.type, enabled=False))
        yield


def _has_switch_for_each_operation() -> bool:
    """From torch 2.9 on, each kind of operation has its own `fp32_precision`."""
    return hasattr(torch.backends.cudnn, "conv")


def _precision_switches() -> list[Any]:
    if not _has_switch_for_each_operation():
        return []
    backends: Any = torch.backends
    return [backends.cuda.matmul, backends.cudnn.conv, backends.cudnn.rnn, backends.mkldnn.matmul, backends.mkldnn.conv]
