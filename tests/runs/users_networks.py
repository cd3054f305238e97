"""Command lines for `model=custom`."""

from tests.tiny_runs import tiny

PAINTER = "tests.gan.players.Painter"
JUDGE = "tests.gan.players.Judge"
# The words with which a user allows that pair to be imported.
NAMING_THE_CLASSES = [f"model.generator._target_={PAINTER}", f"model.discriminator._target_={JUDGE}"]


def custom(images, generator=PAINTER, discriminator=JUDGE, **changes):
    """`tiny` for one iteration, with these classes in place of the built-in networks and their widths."""
    changes = {"model": "custom", "iterations": 1} | changes
    words = [word for word in tiny(images, **changes) if "_width" not in word]
    return [*words, f"model.generator._target_={generator}", f"model.discriminator._target_={discriminator}"]
