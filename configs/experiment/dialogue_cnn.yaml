# @package _global_
# The shipped CNN: the published core, with a loss and an optimiser that suit a short run.
defaults:
  - override /data: programme
  - override /model: cnn
  - override /loss: error_level
  - override /optimiser: muon

name: dialogue_cnn
epochs: 5
steps_per_epoch: 200
validation_batches: 10
warm_up: 30
cool_down: 0.7
optimiser:
  lr: 0.0004
data:
  seconds: 1.2
  batch_size: 2
