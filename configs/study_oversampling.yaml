# The paper's periodic problem with ever thicker oversampling layers
parameters: {eps: 1/16, P: 1.8}
coefficient:
  formula: 1 / ((2 + P*cos(2*pi*(x - 0.5)/eps)) * (2 + P*cos(2*pi*(y - 0.5)/eps)))
  period: eps
source: -1
coarse: {cells: 8}
fine: {size: eps/6, degree: 3}
basis: {kind: oversampled}
study:
  basis.test: [galerkin, petrov-galerkin]
  basis.oversampling: [0, eps/6, eps/3, eps/2, eps, 2*eps]
