defaults: [base, _self_]

noises: null
# Speech to train on but never to validate on, since one person may be in several of its folders.
extra_speech: null
extra_share: 0.3

scene:
  _target_: ddsp_dereverb.training.scenes.Everyday
  t60: [0.15, 1.3]
  drr_db: [-11, 12]
  snr_db: [22, 55]
  loud_snr_db: [0, 22]
  # Shares of the items.
  loud: 0.5
  measured: 0.45
  hall: 0.12
  dry: 0.07
  echo: 0.1
  pause: 0.2
  wordless: 0.03
  two_talkers: 0.08
  moving: 0.15
  profiled: 0.25
  device: 0.45
  made_up: 0.03  # synthetic voices, so that a voice need not be human to be kept
