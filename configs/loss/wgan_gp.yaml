name: wgan_gp
gp: 10
