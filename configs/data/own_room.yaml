defaults: [base, _self_]

takes: null  # recordings from the room; their pauses give the noise

scene:
  _target_: ddsp_dereverb.training.scenes.OwnRoom
  measured: 1.0
  metres: [0.01, 1.0]  # from the measured spot; far from it, the chain works as with no profile
  louder_db: [-6, 6]  # the noise, against its level in the takes
  snr_db: [20, 45]  # where the takes hold no voice to measure that by
