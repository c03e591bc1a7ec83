# The mean conductivity of 100 log-normal fields, which in an endless plane is exactly 1
coefficient:
  random: {shape: [64, 64], length: 4, variance: 1, covariance: gaussian, seed: 0}
upscale: {conditions: periodic}
study:
  coefficient.random.seed: {range: [0, 100]}
