defaults: [base, _self_]

seconds: 5.0
batch_size: 2

scene:
  _target_: ddsp_dereverb.training.scenes.LiveTalker
  t60: [0.3, 1.0]
  drr_db: [-8, 5]
  snr_db: [30, 50]
  measured: 0.4
  metres: [0.005, 0.1]
