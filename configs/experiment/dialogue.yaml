# @package _global_
# The shipped dialogue separator.
defaults:
  - override /data: programme
  - override /model: compact
  - override /loss: error_level
  - override /optimiser: muon

name: dialogue
epochs: 25
steps_per_epoch: 300
validation_batches: 20
patience: null
warm_up: 100
cool_down: 0.6
data:
  rate: [16000, 8000, 16000, 48000, 16000]
  seconds: 2.5
  scene:
    ratio_db: [0, 8]
    downmix: 0.45
    layered: 0.3
    panned: 0.08
    roomy: 0.08
    wordless: 0.03
