# The paper's periodic problem as eps shrinks on a fixed coarse mesh, for three bases
parameters: {eps: 1/16, P: 1.8}
coefficient:
  formula: 1 / ((2 + P*cos(2*pi*(x - 0.5)/eps)) * (2 + P*cos(2*pi*(y - 0.5)/eps)))
  period: eps
source: -1
coarse: {cells: 8}
fine: {size: eps/6, degree: 3}
basis: {oversampling: eps}
study:
  basis.kind: [linear, oversampled, enriched]
  parameters.eps: [1/8, 1/16, 1/24, 1/32]
