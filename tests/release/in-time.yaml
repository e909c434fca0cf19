# What release 0.3.0 added to the stores.
name: in-time
seed: 3
paths: 128
equation: {diffusivity: 0.1, covariance: l**-3, noise: cos(u)}
sweep: {J: 4, n: 4, moment: [2, 4], maximal: true}
statistics: {observables: [norm**2, "at(u, 0.5) > 0"], J: 4, n: 8, times: 2, average_from: 0.5, samples: 2}
expectation: {functional: [norm**2, norm > 0.5], tolerance: 0.1}
