# Your own classes: set model.generator._target_ and model.discriminator._target_.
name: custom
g_width: null
d_width: null
