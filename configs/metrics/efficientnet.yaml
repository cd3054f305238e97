name: efficientnet
samples: 5000
