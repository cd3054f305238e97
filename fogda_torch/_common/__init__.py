"""Small tools that any package may use: checks of input, devices, memory, ranks, seeds and tensors."""
