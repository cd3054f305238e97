"""The device in Lightning, which takes an unknown accelerator for the CPU in its strategy and for CUDA in autocast."""

from pytorch_lightning.accelerators import AcceleratorRegistry, CPUAccelerator
from pytorch_lightning.plugins import MixedPrecision
from pytorch_lightning.strategies import SingleDeviceStrategy
from pytorch_lightning.trainer.connectors.accelerator_connector import _AcceleratorConnector

from tests.device.simulated.memory import SIM


class SimAccelerator(CPUAccelerator):
    def setup_device(self, device):
        pass

    @staticmethod
    def get_parallel_devices(devices):
        return [SIM]


def register():
    usual_strategy = _AcceleratorConnector._choose_strategy
    usual_precision = _AcceleratorConnector._check_and_init_precision

    def strategy(connector):
        return SingleDeviceStrategy(SIM) if connector._accelerator_flag == "sim" else usual_strategy(connector)

    def precision(connector):
        if connector._accelerator_flag == "sim" and str(connector._precision_flag).endswith("mixed"):
            return MixedPrecision(connector._precision_flag, "sim")
        return usual_precision(connector)

    AcceleratorRegistry.register("sim", SimAccelerator)
    _AcceleratorConnector._choose_strategy = strategy
    _AcceleratorConnector._check_and_init_precision = precision
