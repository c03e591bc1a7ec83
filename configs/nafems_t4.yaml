# NAFEMS benchmark T4: the temperature on the convective side of a plate, published as 18.25 degrees
domain: {box: [[0, 0], [0.6, 1]]}
coefficient: 52
boundary:                   # xmin is insulated
  ymin: {dirichlet: 100}
  xmax: {robin: {coefficient: 750, ambient: 0}}
  ymax: {robin: {coefficient: 750, ambient: 0}}
quantities:
  E: {point: [0.6, 0.2]}
adapt: {quantity: E, width: 0.02}
