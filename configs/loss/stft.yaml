stft:
  weight: 1.0
  loss:
    _target_: ddsp_dereverb.metrics.losses.MultiResolutionSTFTLoss
    frames: [0.016, 0.032, 0.064]
    exponent: 0.3
