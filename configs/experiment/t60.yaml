# @package _global_
# The shipped estimator of reverberation time.
defaults:
  - override /data: labelled_decay
  - override /model: t60
  - override /loss: decay_time
  - override /optimiser: muon

name: t60
epochs: 20
steps_per_epoch: 250
validation_batches: 20
patience: null
warm_up: 100
cool_down: 0.8
data:
  seconds: 6.0
  batch_size: 8
