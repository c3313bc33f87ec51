# @package _global_
# The shipped U-Net: the published core at half its width, which has a quarter of the parameters.
defaults:
  - override /data: programme
  - override /model: unet
  - override /loss: error_level
  - override /optimiser: muon

name: dialogue_unet
epochs: 28
steps_per_epoch: 250
validation_batches: 10
patience: null
warm_up: 100
cool_down: 0.6
model:
  filters: 8
optimiser:
  lr: 0.001
data:
  seconds: 2.6
