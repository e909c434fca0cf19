# Kastner and Klioba's Schrödinger equation with a potential: exponential Euler beside Milstein.
name: kastner-klioba
seed: 1
paths: 256

equation:
  boundary: periodic
  length: 2*pi
  end_time: 0.5
  linear: -i*u_xx
  # The potential is a bump within c of 0 on the circle, where the distance is pi - abs(x - pi).
  drift: -i*u*(pi - abs(x - pi) < c)*exp(1/((pi - abs(x - pi))**2 - c**2) + 1/c**2)
  noise: -i*u
  # The levels have the wave numbers 0, 1, -1, 2, -2, ..., each with one real Brownian motion.
  noise_modes: exp(i*(-1)**l*floor(l/2)*x)/sqrt(2*pi)
  covariance: 1/(1 + floor(l/2)**5.1)
  # The Fourier coefficients 1/(1 + k^6), up to k = 8, past which they are below 2e-6.
  initial: (1 + cos(x) + 2*cos(2*x)/65 + cos(3*x)/365 + 2*cos(4*x)/4097 + cos(5*x)/7813 + 2*cos(6*x)/46657 + cos(7*x)/58825 + 2*cos(8*x)/262145)/sqrt(2*pi)
  parameters: {c: pi/2}

convergence:
  integrator: [exponential-euler, milstein]
  J: 65
  n: [16, 32, 64, 128, 256]
  reference: {n: 8192, integrator: exponential-euler}
  errors: pathwise
