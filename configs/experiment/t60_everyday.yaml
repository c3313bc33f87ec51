# @package _global_
# The shipped estimator of reverberation time: that of `t60`, taught noise, denoisers and codecs.
defaults:
  - override /data: everyday_decay
  - override /model: t60
  - override /loss: decay_time
  - override /optimiser: muon

name: t60_everyday
init: t60
epochs: 8
steps_per_epoch: 750
validation_batches: 25
patience: null
warm_up: 100
cool_down: 0.8
optimiser:
  lr: 0.002
data:
  seconds: 6.0
  batch_size: 8
