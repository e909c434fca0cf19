# Klioba and Veraar's Schrödinger equation with additive noise, for three integrators.
name: klioba-veraar
seed: 1
paths: 128

equation:
  boundary: periodic
  length: 2*pi
  end_time: 0.5
  linear: -i*u_xx
  noise: -i
  # The levels have the wave numbers 0, 1, -1, 2, -2, ..., each with one real Brownian motion.
  noise_modes: exp(i*(-1)**l*floor(l/2)*x)/sqrt(2*pi)
  covariance: 1/(1 + floor(l/2)**5.1)
  # The Fourier coefficients 1/(1 + k^6), up to k = 8, past which they are below 2e-6.
  initial: (1 + cos(x) + 2*cos(2*x)/65 + cos(3*x)/365 + 2*cos(4*x)/4097 + cos(5*x)/7813 + 2*cos(6*x)/46657 + cos(7*x)/58825 + 2*cos(8*x)/262145)/sqrt(2*pi)

convergence:
  integrator:
    - exponential-euler
    - implicit-euler
    # Their Crank-Nicolson scheme puts its whole propagator on the noise.
    - name: their-crank-nicolson
      propagator: (1 - z/2)/(1 + z/2)
      drift_factor: (1 - z/2)/(1 + z/2)
      noise_factor: (1 - z/2)/(1 + z/2)
  J: 129
  n: [16, 32, 64, 128, 256]
  reference: next
  errors: pathwise
