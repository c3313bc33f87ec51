# @package _global_
# One small, equal budget for comparing cores and training rates: set model= and data.rate=.
defaults:
  - override /data: programme
  - override /model: compact
  - override /loss: error_level
  - override /optimiser: adam

name: cores
epochs: 2
steps_per_epoch: 200
validation_batches: 8
warm_up: 20
cool_down: 0.7
optimiser:
  lr: 0.001  # the CNN needs 0.0002
data:
  seconds: 1.3
  batch_size: 1  # the U-Net's batch norms need 4
