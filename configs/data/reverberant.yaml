defaults: [base, _self_]

scene:
  _target_: ddsp_dereverb.training.scenes.Reverberant
  t60: [0.2, 1.7]
  drr_db: [-10, 12]
  snr_db: [28, 58]
  measured: 0.2
  dry: 0.1
  drums: 0.04
  music: 0.05
  inverted: 0.17
