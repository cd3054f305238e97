# For a discriminator that ends in a sigmoid, which only model=custom can have.
name: binary_cross_entropy
