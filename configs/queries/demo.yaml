# Loads for a store of configs/demo.yaml:
#   msfem offline configs/demo.yaml -o stores/demo
#   msfem online stores/demo configs/queries/demo.yaml -o results/loads
queries:
  - name: as stored
  - name: tilted source
    source: x - 2*y
  - name: driven by the boundary
    source: 0
    boundary: {all: {dirichlet: sin(pi*x) * y}}
    quantities:
      centre: {mean: [[0.4, 0.4], [0.6, 0.6]]}
  - name: well
    source: exp(-((x - 0.3)^2 + (y - 0.7)^2) / eps^2) / (pi * eps^2)
