# Is the sample large enough? How widely the tensors of its blocks spread, against their size
parameters: {size: 1/2, k: 2*pi*8}
# Waves of unrelated lengths and directions stand in for a random log-normal field.
coefficient: exp(sin(k*(0.93*x + 0.37*y)) + sin(k*(0.61*y - 0.29*x) + 1) + sin(k*(0.17*x + 0.23*y) + 2))
fine: {size: 1/64, degree: 2}
upscale: {blocks: 1/size, directions: [x]}
study:
  parameters.size: [1/2, 1/4, 1/8]
