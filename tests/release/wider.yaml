# tests/data/results-0.2.0.tar.gz holds what commit 563559f wrote for this study.
name: wider
seed: 3
paths: 40
equation:
  diffusivity: 0.1
  covariance: l**-3
  noise: 1 + sin(u)/2
  drift: -u**3
  initial: 4*x*(1 - x)
sweep:
  J: 7
  n: 6
  schedule: dyadic
  spatial: [spectral, differences]
  integrator: [implicit-euler, etd]
convergence:
  J: [3, 7]
  n: [4, 8]
  reference: {n: 16}
  functional: integral(u > 0.3)
  errors: pathwise
  spatial: [spectral, differences]
  integrator: [implicit-euler, milstein]
expectation:
  functional: [norm**2, integral(x*u)*(norm > 0.5)]
  tolerance: 0.05
  spatial: [spectral, differences]
