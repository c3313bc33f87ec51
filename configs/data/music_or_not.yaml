defaults: [base, _self_]

# `backgrounds` must hold nothing but music. Ambience and effects go in `noises`.
noises: null
extra_speech: null
extra_share: 0.3
seconds: 5.0
batch_size: 8

scene:
  _target_: ddsp_dereverb.training.scenes.MusicOrNot
  t60: [0.2, 2.5]
  drr_db: [-10, 12]
  snr_db: [35, 80]
  measured: 0.5
  changing: 0.4
