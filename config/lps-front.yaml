# Lord, Powell and Shardlow, Example 10.30: a Nagumo front under noise with a covariance kernel.
name: lps-front
seed: 1
paths: 512

equation:
  length: 20
  boundary: neumann
  kernel: exp(-abs(x - x2))
  drift: u*(1 - u)*(u + 1/2)
  initial: 1/(1 + exp(-(2 - x)/sqrt(2)))

sweep:
  J: 128
  n: [64, 256]
  schedule: [uniform, dyadic]
