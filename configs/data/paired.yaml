defaults: [base, _self_]

pairs: null  # a folder that holds reverberant/ and dry/, with the same names in both
scene:
  _target_: ddsp_dereverb.training.scenes.Paired
  recorded: null  # with played, one sweep in that room; needed to tune decay and epsilon
  played: null
