# The mean energy of a noisy wave grows linearly. Which integrators follow that?
name: wave-energy
seed: 1
paths: 1024

equation:
  fields: [u, v]
  linear: {u: v, v: u_xx}
  noise: {v: 1}
  covariance: (pi*k)**-2
  initial: {u: sin(pi*x)/2}
  end_time: 10

statistics:
  observables:
    energy: integral(u_x**2 + v**2)/2
  integrator: [exponential-euler, crank-nicolson, implicit-euler]
  J: 32
  n: 512
