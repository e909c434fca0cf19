# Lord, Powell and Shardlow, Example 10.40: the Allen-Cahn equation on a periodic rectangle.
name: lps-allen-cahn
seed: 1
paths: 0                            # the ratio is exact, and the report draws one path

equation:
  length: [2*pi, 16]
  boundary: periodic
  diffusivity: 0.001
  covariance: exp(-0.1*lam/0.001)   # lam/0.001 is the squared angular wave vector
  noise: 0.1
  drift: u - u**3
  initial: sin(x)*cos(pi*y/8)
  end_time: 10

sweep:
  J: 128x256
  n: 1000
