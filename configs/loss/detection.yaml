detection:
  weight: 1.0
  loss:
    _target_: ddsp_dereverb.metrics.losses.DetectionLoss
