# The wave equation with additive noise of Cohen, Larsson and Sigg, by finite elements.
name: wave
seed: 1
paths: 512

equation:
  fields: [u, v]
  linear: {u: v, v: u_xx}
  noise: {v: 1}
  covariance: (pi*k)**-2
  initial: {u: sin(pi*x)}

convergence:
  integrator: exponential-euler   # the trigonometric scheme
  spatial: elements
  J: [32, 64, 128]
  n: 512
  reference: next
  sobolev: {u: 0}                 # the error of u alone

statistics:
  observables: {energy: integral(u_x**2 + v**2)/2}
  integrator: exponential-euler
  spatial: elements
  J: 128
  n: 512
