# For a voice that keeps its timbre and sounds real, and not only near its target.
defaults: [true_timbre, _self_]

adversarial:
  weight: 1.0
  lr: 0.001  # of its own parameters
  loss:
    _target_: ddsp_dereverb.metrics.adversarial.AdversarialLoss
    seconds: 2.25
features:
  weight: 2.0
  loss:
    _target_: ddsp_dereverb.metrics.speech_features.SpeechFeatureLoss
    model: facebook/wav2vec2-base-960h  # or a folder
    seconds: 0.75
    half: ${optimiser.half}
