# The restoring network's losses, for a voice that keeps its timbre.
defaults: [restoration, _self_]

phase:
  weight: 0.3
timbre:
  weight: 0.1
  loss:
    _target_: ddsp_dereverb.metrics.timbre.TimbreLoss
