# The tortuosity of a grey core, with error bars that include the threshold's; run it with `upscale`
parameters: {threshold: 125, doubt: 5}
coefficient:
  file: core.tif          # 32 slices, made by scripts/make_core.py
  transform: (value > 0) + (value >= threshold - doubt) + (value >= threshold + doubt)
  phases:
    0: outside            # the black all around the cylinder
    1: 1                  # pores
    2: {between: [0, 1]}  # too near the threshold to tell
    3: 0                  # grains
  spacing: 2e-6
upscale: {directions: z}
