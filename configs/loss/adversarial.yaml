# For a voice that keeps its timbre and sounds real, and not only near its target. No download.
defaults: [true_timbre, _self_]

adversarial:
  weight: 1.0
  lr: 0.001  # of its own parameters
  loss:
    _target_: ddsp_dereverb.metrics.adversarial.AdversarialLoss
    seconds: 2.25
