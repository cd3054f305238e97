"""From settings to the parts of a run: data, networks, optimizers, scorer, logger and Trainer."""
