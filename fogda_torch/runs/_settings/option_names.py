"""The names of settings, for the packages that do not know them."""

from fogda_torch.data.internal import OptionNames

# What the messages of `data` are to call its options.
DATA_SETTINGS = OptionNames(
    path="data.path",
    size="data.size",
    range="data.range",
    skipping_unreadable="data.skip_unreadable=true",
    own_images="data=images",
)
