# Giles, Acta Numerica 2015, section 7.1: one scalar Brownian motion, explicit Euler and differences.
name: giles
seed: 1
paths: 1024

equation:
  noise_modes: 1
  noise: 10
  end_time: 0.25

convergence:
  integrator: explicit-euler
  spatial: differences
  J: [7, 15, 31]
  n: (J + 1)**2                     # a step is h^2/4
  errors: weak
  reference: next
