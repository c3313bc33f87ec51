error_level:
  weight: 1.0
  loss:
    _target_: ddsp_dereverb.metrics.losses.ErrorLevelLoss
    floor_db: -54
