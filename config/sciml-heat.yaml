# The stochastic heat equation of SciMLBenchmarks, with errors against its exact path.
name: sciml-heat
seed: 1
paths: 2048

equation:
  length: 1.01
  end_time: 0.25
  noise_modes: 1        # one scalar Brownian motion
  noise: u
  calculus: stratonovich
  solution: exp(brownian(1) - (pi/1.01)**2*t)*sin(pi*x/1.01)

convergence:
  integrator: [heun, milstein]
  spatial: differences
  J: 100
  n: [32, 64, 128]
  axes: dt
