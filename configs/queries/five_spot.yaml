# Other wells for a store of configs/five_spot.yaml:
#   msfem offline configs/five_spot.yaml -o stores/five_spot
#   msfem online stores/five_spot configs/queries/five_spot.yaml -o results/wells
queries:
  - name: along a channel
    wells:
      injector: {at: [150, 40], radius: 0.15, rate: q}
      producer: {at: [170, 600], radius: 0.15, rate: -q}
  - name: across the channels
    wells:
      injector: {at: [30, 300], radius: 0.15, rate: q}
      producer: {at: [290, 300], radius: 0.15, rate: -q}
