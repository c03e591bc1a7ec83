# A quarter five-spot: the pressure drop between two wells, in a made-up rock with winding channels
parameters: {width: 360, length: 660, q: 1e-4}      # m, and m^3/s per metre of thickness
domain: {box: [[0, 0], [width, length]]}
# Permeability over viscosity, in m^2/(Pa s)
coefficient: 1e-10 * exp(2.5*sin(x/20 + 1.5*sin(y/45)) + sin(y/30 + x/70))
boundary: {all: {neumann: 0}}
wells:
  injector: {at: [3, 3], radius: 0.15, rate: q}
  producer: {at: [width - 3, length - 3], radius: 0.15, rate: -q}
quantities:
  injector: {mean: injector}
  producer: {mean: producer}
  drop: {sum: {injector: 1, producer: -1}}
