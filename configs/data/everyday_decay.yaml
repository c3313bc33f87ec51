defaults: [labelled_decay, _self_]

noises: null
extra_speech: null
extra_share: 0.35

scene:
  t60: [0.17, 2.9]
  drr_db: [-14, 10]
  snr_db: [25, 60]
  loud_snr_db: [5, 25]
  # Shares of the items.
  measured: 0.25
  drums: 0.06
  double_slope: 0.2
  loud: 0.6
  denoiser: 0.2
  device: 0.15
  codec: 0.05
  kept: 8000  # about 2 GB
