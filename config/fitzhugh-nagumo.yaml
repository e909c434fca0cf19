# A FitzHugh-Nagumo pulse that travels along a noisy nerve. A sweep takes it, since its linear part
# does not couple the fields.
name: fitzhugh-nagumo
seed: 1
paths: 256

equation:
  fields: [v, w]
  boundary: neumann
  length: 200
  end_time: 400
  linear: {v: v_xx}
  drift:
    v: v*(v - 0.139)*(1 - v) - w
    w: 0.008*(v - 2.54*w)
  noise: {v: 0.005}
  covariance: exp(-(k/100)**2)
  initial: {v: (1 - tanh(x - 10))/2}

sweep:
  J: 256
  n: 2000
  schedule: [uniform, dyadic]
