# Anton, Cohen and Quer-Sardanyons, arXiv:1711.08340: three integrators under white noise.
name: anton
seed: 1
paths: 256

equation:
  covariance: 1
  drift: u/2
  noise: 1 - u
  initial: sin(pi*x)
  end_time: 0.5

convergence:
  integrator: [exponential-euler, implicit-euler, crank-nicolson]
  spatial: differences
  J: 127
  n: [32, 64, 128, 256]
  errors: largest
  reference: next
  axes: dt
  slopes: 1/4
