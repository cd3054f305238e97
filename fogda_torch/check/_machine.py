"""The versions and the device."""

import math
import platform
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path

import torch

from fogda_torch import __version__
from fogda_torch._common.devices import nvidia_cards, unseen_card, uses_tf32, why_unusable
from fogda_torch._common.memory import host_memory
from fogda_torch.check._results import Finding
from fogda_torch.gan.internal import pl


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
    """`is_default` says that nobody chose the device, so that a card which torch overlooks is a fault."""
    fault = why_unusable(device) or (unseen_card() if is_default else None)
    if fault:
        return Finding(fault, "failed")
    if device.type != "cuda":
        memory = host_memory()
        parts = [str(device), _cpu_field("model name") or platform.machine(), f"{torch.get_num_threads()} threads"]
    else:
        card = torch.cuda.get_device_properties(device)
        free, memory = torch.cuda.mem_get_info(device)
        parts = [str(device), card.name, f"sm_{card.major}{card.minor}", f"CUDA {torch.version.cuda}"]
        parts.append(f"cuDNN {torch.backends.cudnn.version()}")
        parts += [f"driver {line.rpartition(', ')[2]}" for line in nvidia_cards()[:1]]
        parts += ["TF32 in training" if uses_tf32(device) else "no TF32", f"{free / 2**30:.1f} GiB free"]
    if math.isfinite(memory):
        parts.append(f"{memory / 2**30:.1f} GiB of memory")
    return Finding(", ".join(parts), figures={"device": str(device), "memory": memory})


def precisions(device: torch.device) -> list[str]:
    """Those that the device has instructions for."""
    if device.type == "cpu":
        features = f"{_cpu_field('flags')} {_cpu_field('Features')}".split()
        has_bfloat16 = not {"avx512_bf16", "amx_bf16", "bf16"}.isdisjoint(features)
        return ["32-true", "bf16-mixed"] if has_bfloat16 else ["32-true"]
    if device.type == "cuda" and not torch.cuda.is_bf16_supported(including_emulation=False):
        return ["32-true", "16-mixed"]
    return ["32-true", "bf16-mixed", "16-mixed"]


def _cpu_field(name: str) -> str:
    with suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            key, _, value = line.partition(":")
            if key.strip() == name:
                return value.strip()
    return ""
