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


def default_device() -> torch.device:
    """The one that Lightning's `accelerator=auto` takes."""
    if torch.backends.mps.is_available():
        return torch.device("mps")
    return torch.device("cuda", 0) if torch.cuda.is_available() else torch.device("cpu")


def device_name(device: torch.device) -> str:
    return torch.cuda.get_device_name(device) if device.type == "cuda" else device.type


def wait_for(device: torch.device) -> None:
    """Return once the device has done all that it was given."""
    torch.zeros((), device=device).item()


def why_unusable(device: torch.device) -> str | None:
    """One line with the cause and the fix, if torch cannot compute on the device."""
    try:
        # torch's own warnings on a card that it does not support take a dozen lines, and a working one needs none.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            _try_kernels(device)
    except Exception as error:  # drivers and builds fail in many ways
        return _explained(device, error)
    return None


def _try_kernels(device: torch.device) -> None:
    """One of torch's own, and one each of cuBLAS and cuDNN, which give up on old cards at different times."""
    ones = torch.ones(1, 1, 4, 4, device=device)
    torch.nn.functional.conv2d(ones, ones @ ones).sum().item()


def _explained(device: torch.device, error: Exception) -> str:
    cause = (str(error).strip().splitlines() or [type(error).__name__])[0].partition(". ")[0]
    lowered = str(error).lower()
    if device.type != "cuda":
        fix = "choose another device"
    elif "out of memory" in lowered or "busy" in lowered:
        fix = "another process holds the card, which nvidia-smi shows; stop it, or choose another card"
    elif "invalid device ordinal" in lowered:
        fix = f"there are {torch.cuda.device_count()} cards, counted from 0"
    elif "no nvidia driver" in lowered or "no cuda gpus" in lowered:
        fix = "check that nvidia-smi lists a card, and that CUDA_VISIBLE_DEVICES does not hide it"
    elif "driver" in lowered:
        fix = f"update the driver to one for CUDA {torch.version.cuda}, or {_INSTALL}"
    else:
        fix = _INSTALL
        with suppress(Exception):
            major, minor = torch.cuda.get_device_capability(device)
            built_for = " ".join(torch.cuda.get_arch_list())
            fix = f"the card is sm_{major}{minor}, and this torch is built for {built_for}; {_INSTALL}"
    return f"torch {torch.__version__} cannot use {device} ({cause}): {fix}"


def unseen_card() -> str | None:
    """One line, if the machine has an NVIDIA card that torch does not see, as with an old driver or a CPU build."""
    is_hidden_on_purpose = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
    if is_hidden_on_purpose or torch.cuda.is_available() or not nvidia_cards():
        return None
    return why_unusable(torch.device("cuda", 0))


def nvidia_cards() -> list[str]:
    """Each card's name and driver, as nvidia-smi gives them."""
    if not shutil.which("nvidia-smi"):
        return []
    command = ["nvidia-smi", "--query-gpu=name,driver_version", "--format=csv,noheader"]
    try:
        return subprocess.run(command, capture_output=True, text=True, timeout=20, check=True).stdout.splitlines()
    except (OSError, subprocess.SubprocessError):
        return []


def uses_tf32(device: torch.device) -> bool:
    """Whether float32 convolutions keep only 10 bits of their inputs, as torch has them do from Ampere on."""
    if device.type != "cuda" or torch.cuda.get_device_capability(device) < (8, 0):
        return False
    if os.environ.get("NVIDIA_TF32_OVERRIDE") == "0":
        return False
    cudnn: Any = torch.backends.cudnn
    return cudnn.conv.fp32_precision == "tf32" if hasattr(cudnn, "conv") else cudnn.allow_tf32


@contextmanager
def full_float32(device: torch.device) -> Iterator[None]:
    """Inside the block float32 is float32: no TF32, no bfloat16 products, and no autocast."""
    backends: Any = torch.backends
    with ExitStack() as stack:
        # From torch 2.9 on each kind of operation has a switch of its own. The two older switches must agree with
        # those, and also set them, so the new ones are saved first, set last and restored last.
        switches = []
        if hasattr(backends.cudnn, "conv"):
            switches = [backends.cuda.matmul, backends.cudnn.conv, backends.cudnn.rnn]
            switches += [backends.mkldnn.matmul, backends.mkldnn.conv]
        for switch in switches:
            stack.callback(setattr, switch, "fp32_precision", switch.fp32_precision)
        # An older switch cannot be read once a program has used the new ones.
        with suppress(RuntimeError):
            stack.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
            torch.set_float32_matmul_precision("highest")
        with suppress(RuntimeError):
            stack.callback(setattr, backends.cudnn, "allow_tf32", backends.cudnn.allow_tf32)
            backends.cudnn.allow_tf32 = False
        for switch in switches:
            switch.fp32_precision = "ieee"
        stack.enter_context(torch.autocast(device.type, enabled=False))
        yield
