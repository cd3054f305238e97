# Importing these patches torch, so only `test_device.py` runs them, in a process of their own.
collect_ignore = ["simulated", "trials.py"]
