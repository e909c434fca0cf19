# Blömker and Jentzen, SINUM 51 (2013): Burgers' equation under white noise, refined in space.
name: burgers
seed: 1
paths: 128

equation:
  covariance: 1
  noise: 1/3
  drift: -60*u*u_x
  initial: 1.2*sin(pi*x)
  end_time: 0.05

convergence:
  integrator: accelerated
  J: [32, 64, 128]
  n: 200
  errors: pathwise_max
  reference: next
