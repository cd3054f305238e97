"""Spare the tests' processes most of the garbage collector's passes, which are a third of a short one's time.

Importing torch and Lightning makes many objects that all stay alive, and the collector goes through them again and
again. Python imports a module of this name at its start, if its folder is on PYTHONPATH.
"""

import atexit
import gc

gc.set_threshold(100_000)  # new objects between two passes
atexit.register(gc.freeze)  # leaves nothing for the passes at the exit
