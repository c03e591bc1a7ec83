# The paper's periodic problem as the element size H falls toward eps: true errors of three bases
parameters: {eps: 1/16, P: 1.8, H: 1/4}
coefficient:
  formula: 1 / ((2 + P*cos(2*pi*(x - 0.5)/eps)) * (2 + P*cos(2*pi*(y - 0.5)/eps)))
  period: eps
source: -1
coarse: {cells: 1/H}
fine: {size: eps/6, degree: 3}
basis: {oversampling: eps}
study:
  basis.kind: [linear, oversampled, enriched]
  parameters.H: [1/2, 1/4, 1/8, 1/16]
  reference: true
