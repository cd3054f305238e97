name: dcgan
g_width: 32
d_width: 32
