# The Dean-Kawasaki equation for N diffusing particles, as Cornalba and Fischer sample it.
name: dean-kawasaki
seed: 1

equation:
  fields: [rho]
  boundary: periodic
  length: 2*pi
  end_time: 0.25
  diffusivity: 1/2
  noise: sqrt(max(rho, 0)/N)
  noise_form: divergence
  covariance: 1
  initial: (1 + exp(-cos(x)**2/2)/sqrt(2*pi))/8.27378
  parameters: {N: 2e6}

expectation:
  # The mean path has the period pi, and so adds nothing to this integral.
  functional: N*integral(rho*sin(x))**2
  tolerance: 0.0005
  integrator: explicit-euler
  spatial: differences
  J: 8*2**level
  n: 2*4**level      # the step is a little under h^2/4
