# Itô and Stratonovich integrators on one Stratonovich equation, against its known solution.
name: stratonovich
seed: 1
paths: 1024

equation:
  diffusivity: 0.02
  noise_modes: 1        # one scalar Brownian motion
  noise: u/2
  calculus: stratonovich
  solution: exp(brownian(1)/2 - 0.02*pi**2*t)*sin(pi*x)

convergence:
  integrator: [implicit-euler, milstein, heun, midpoint]
  n: [16, 32, 64, 128]
  J: 8
