defaults: [base, _self_]

scene:
  _target_: ddsp_dereverb.training.scenes.LabelledDecay
  t60: [0.15, 2.9]
  drr_db: [-14, 12]
  snr_db: [22, 60]
  measured: 0.1
  drums: 0.12
  double_slope: 0.25
