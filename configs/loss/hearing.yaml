hearing:
  weight: 1.0
  loss:
    _target_: ddsp_dereverb.metrics.losses.HearingLoss
stft:
  weight: 4.0
  loss:
    _target_: ddsp_dereverb.metrics.losses.MultiResolutionSTFTLoss
    frames: [0.032]
level:
  weight: 0.1
  loss:
    _target_: ddsp_dereverb.metrics.losses.LevelLoss
