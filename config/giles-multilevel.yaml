# Giles, Acta Numerica 2015, section 7.1, by multilevel Monte Carlo. The true value is 4.137134.
name: giles-multilevel
seed: 1

equation:
  noise_modes: 1
  noise: 10
  end_time: 0.25

expectation:
  functional: norm**2
  tolerance: [0.04, 0.02, 0.01]
  integrator: explicit-euler
  spatial: differences
  J: 2**(level + 1) - 1
  n: (J + 1)**2                     # a step is h^2/4
