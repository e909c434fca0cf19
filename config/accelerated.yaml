# Space-time white noise with a drift. No method that sees uniform increments passes the order 1/6
# in cost. The accelerated scheme draws each step's convolution instead, and so needs far fewer steps.
name: accelerated
seed: 1
paths: 256

equation:
  diffusivity: 0.1
  covariance: 1
  drift: sin(u)

convergence:
  integrator: [implicit-euler, accelerated]
  J: [8, 16, 32]
  n: {implicit-euler: J**2, accelerated: J}   # the steps that each needs to keep up with J
  reference: next
