defaults: [hearing, si_sdr, _self_]

si_sdr:
  weight: 0.04
