# Giles, Acta Numerica 2015, section 7.1: one scalar Brownian motion, explicit Euler and differences.
name: giles
seed: 1
paths: 4096

equation:
  noise_modes: 1
  noise: 10
  end_time: 0.25

convergence:
  integrator: explicit-euler
  spatial: differences
  J: [3, 7, 15]
  n: (J + 1)**2                     # a step is h^2/4
  reference: {J: 63, integrator: explicit-euler}
