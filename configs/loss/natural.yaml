# With the distance that a speech recogniser's first layers hear.
defaults: [adversarial, _self_]

features:
  weight: 2.0
  loss:
    _target_: ddsp_dereverb.metrics.speech_features.SpeechFeatureLoss
    model: facebook/wav2vec2-base-960h  # or a folder
    seconds: 0.75
    half: ${optimiser.half}
