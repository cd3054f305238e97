name: dinov2_small
samples: 5000
