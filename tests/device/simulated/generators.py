"""The backend's module, and random generators that belong to one device, as CUDA's do."""

import types
from functools import partial

import torch
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

# The device's global generator. A seed gives it the CPU's numbers, so runs on the two can be compared.
GLOBAL = torch.Generator().manual_seed(0)
# By address, since a generator loses its Python object in the dispatcher.
_IS_ON_SIM = {GLOBAL._cdata: True}


def is_on_sim(generator):
    return _IS_ON_SIM.get(generator._cdata, False)


def register_backend():
    module = types.ModuleType("sim")
    module.is_available = lambda: True
    module.is_initialized = lambda: True
    module._is_in_bad_fork = lambda: False
    module.device_count = lambda: 1
    module.current_device = lambda: 0
    module.get_amp_supported_dtype = lambda: [torch.float16, torch.bfloat16]
    module.manual_seed = GLOBAL.manual_seed
    module.manual_seed_all = GLOBAL.manual_seed
    module.get_rng_state = lambda device=None: GLOBAL.get_state()
    module.set_rng_state = lambda state, device=None: GLOBAL.set_state(state)
    _setup_privateuseone_for_python_backend("sim", backend_module=module)
    # The backward pass then runs in the caller's thread, whose stack shows where a wait comes from.
    torch.autograd.set_multithreading_enabled(False)

    # A backend in Python cannot register generators of its own.
    torch.Generator = _Generator
    for name in ("rand", "randn", "randint", "randperm"):
        setattr(torch, name, partial(_draw, getattr(torch, name)))


class _Generator(torch.Generator):
    def __new__(cls, device="cpu"):
        generator = super().__new__(cls)
        _IS_ON_SIM[generator._cdata] = torch.device(device).type == "sim"
        return generator


def _draw(function, *args, **kwargs):
    result = function(*args, **kwargs)
    if result.is_cpu and kwargs.get("generator") and is_on_sim(kwargs["generator"]):
        raise RuntimeError("Expected a 'cpu' device type for generator but found 'sim'")
    return result
