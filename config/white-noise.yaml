# Space-time white noise, with exact errors. Against cost, the order approaches 1/6.
name: white-noise

equation:
  diffusivity: 0.1
  covariance: 1

convergence:
  n: [64, 256, 1024, 4096, 16384, 65536]
  J: 2*sqrt(n)
  L: J
  axes: [cost, n]
