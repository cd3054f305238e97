"""The checks that describe this machine: the versions that it has, and its device."""

import math
import platform
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path

import torch

from fogda_torch import __version__
from fogda_torch._common.devices import cudnn_version, nvidia_gpus, unseen_gpu, uses_tf32, why_unusable
from fogda_torch._common.memory import host_memory
from fogda_torch.check._results import Finding
from fogda_torch.gan.internal import pl

GIBIBYTE = 2**30
_BFLOAT16_FEATURES = ("avx512_bf16", "amx_bf16", "bf16")  # as Linux names them, on x86 and on ARM


def versions() -> Finding:
    found = {
        "fogda-torch": __version__,
        "torch": str(torch.__version__),
        "lightning": pl.__version__,
        "torchvision": version("torchvision"),
        "torch-fidelity": version("torch-fidelity"),
        "numpy": version("numpy"),
        "Python": platform.python_version(),
        "on": platform.platform(),
    }
    return Finding(", ".join(f"{name} {value}" for name, value in found.items()), figures=found)


def describe(device: torch.device, is_default: bool) -> Finding:
    """Say what the device is, or why torch cannot use it.

    `is_default` says that nobody chose the device, so a GPU that torch does not see fails the check.
    """
    problem = why_unusable(device)
    if not problem and is_default:
        problem = unseen_gpu()
    if problem:
        return Finding(problem, "failed")

    if device.type == "cuda":
        free, memory = torch.cuda.mem_get_info(device)
        parts = [str(device), *_gpu_facts(device), f"{free / GIBIBYTE:.1f} GiB free"]
        return _with_memory(parts, device, memory)
    processor = _cpu_field("model name") or platform.machine()
    parts = [str(device), processor, f"{torch.get_num_threads()} threads"]
    return _with_memory(parts, device, host_memory())


def _gpu_facts(device: torch.device) -> list[str]:
    gpu = torch.cuda.get_device_properties(device)
    facts = [
        gpu.name,
        f"sm_{gpu.major}{gpu.minor}",
        f"CUDA {torch.version.cuda}",
        f"cuDNN {cudnn_version() or 'unknown'}",
    ]
    listed = nvidia_gpus()
    if listed:
        _, _, driver = listed[0].rpartition(", ")
        facts.append(f"driver {driver}")
    facts.append("TF32 in training" if uses_tf32(device) else "no TF32")
    return facts


def _with_memory(parts: list[str], device: torch.device, memory: float) -> Finding:
    """The device's line, which ends in its bytes of `memory` where those are known."""
    if math.isfinite(memory):
        parts = [*parts, f"{memory / GIBIBYTE:.1f} GiB of memory"]
    return Finding(", ".join(parts), figures={"device": str(device), "memory": memory})


def precisions(device: torch.device) -> list[str]:
    """The values of `trainer.precision` that the device has instructions for."""
    if device.type == "cpu":
        features = f"{_cpu_field('flags')} {_cpu_field('Features')}".split()
        has_bfloat16 = any(feature in features for feature in _BFLOAT16_FEATURES)
        return ["32-true", "bf16-mixed"] if has_bfloat16 else ["32-true"]
    if device.type == "cuda":
        with torch.cuda.device(device):  # torch answers for the current GPU
            if not torch.cuda.is_bf16_supported(including_emulation=False):
                return ["32-true", "16-mixed"]
    return ["32-true", "bf16-mixed", "16-mixed"]


def _cpu_field(name: str) -> str:
    """What Linux says of the processor under that name. It is empty elsewhere."""
    with suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            key, _, value = line.partition(":")
            if key.strip() == name:
                return value.strip()
    return ""
