# @package _global_
# Tunes MAR's epsilon on first-order ambisonic scenes. The weights serve any rate.
defaults:
  - override /data: ambisonic
  - override /model: mar
  - override /loss: si_sdr
  - override /optimiser: adam

name: mar
epochs: 4
steps_per_epoch: 10
validation_batches: 6
cool_down: 0.5
optimiser:
  lr: 0.3
data:
  rate: 8000
  seconds: 5.0  # a shorter take leaves too few frames for the whole filter
  batch_size: 1
