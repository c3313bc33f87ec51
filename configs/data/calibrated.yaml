defaults: [base, _self_]

scene:
  _target_: ddsp_dereverb.training.scenes.Calibrated
  t60: [0.25, 1.0]
  drr_db: [-8, 8]
  snr_db: [35, 45]
  measured: 0.3
  degrees: [0.1, 0.5]
  ring_out: 0.6
  drums: 0.0
