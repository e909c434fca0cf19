# Long-time averages of the Allen–Cahn equation, whose paths hop between the wells at -1 and 1.
name: double-well
seed: 1
paths: 512

equation:
  boundary: neumann
  diffusivity: 0.2
  drift: u - u**3
  noise: 0.7
  covariance: 1
  initial: 1
  end_time: 40

statistics:
  observables:
    square: integral(u**2)
    middle: at(u, 0.5)
    positive: integral(u) > 0
  J: 16
  n: 4096
  average_from: 20
  samples: 4
