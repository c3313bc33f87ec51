spectrum:
  weight: 12.0
  loss:
    _target_: ddsp_dereverb.metrics.restoration.SpectrumLoss
hearing:
  weight: 1.0
  loss:
    _target_: ddsp_dereverb.metrics.losses.HearingLoss
