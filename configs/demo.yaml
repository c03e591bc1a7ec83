# The paper's periodic problem, adapted until its error is certified below 5%
parameters: {eps: 0.04, P: 1.8}
domain: {box: [[0, 0], [1, 1]]}
coefficient:
  formula: 1 / ((2 + P*cos(2*pi*(x - 0.5)/eps)) * (2 + P*cos(2*pi*(y - 0.5)/eps)))
  period: eps
source: -1
boundary:
  all: {dirichlet: 0}
adapt: {tolerance: 0.05}
