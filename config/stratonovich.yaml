# Itô and Stratonovich integrators on one Stratonovich equation, against one reference.
name: stratonovich
seed: 1
paths: 1024

equation:
  diffusivity: 0.02
  noise_modes: 1        # one scalar Brownian motion
  noise: u/2
  calculus: stratonovich
  initial: 4*x*(1 - x)

convergence:
  integrator: [implicit-euler, milstein, heun, midpoint]
  n: [16, 32, 64, 128]
  J: 8
