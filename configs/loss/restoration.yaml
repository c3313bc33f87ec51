spectrum:
  weight: 12.0
  loss:
    _target_: ddsp_dereverb.metrics.restoration.SpectrumLoss
    lost_weight: 1.5
hearing:
  weight: 0.5
  loss:
    _target_: ddsp_dereverb.metrics.losses.HearingLoss
phase:
  weight: 2.0
  loss:
    _target_: ddsp_dereverb.metrics.restoration.PhaseLoss
steps:
  weight: 10.0
  loss:
    _target_: ddsp_dereverb.metrics.restoration.PhaseStepLoss
noise:
  weight: 1.0
  loss:
    _target_: ddsp_dereverb.metrics.restoration.NoiseLoss
