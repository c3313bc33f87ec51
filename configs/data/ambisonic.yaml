defaults: [base, _self_]

scene:
  _target_: ddsp_dereverb.training.scenes.Ambisonic
  t60: [0.3, 1.0]
  drr_db: [-6, 6]
  snr_db: [35, 55]
  measured: 0.5  # share of the items in the B-format rooms of data.rooms, if there are any
