name: relativistic
r1: 1
r2: 1
