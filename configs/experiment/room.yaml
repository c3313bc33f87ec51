# @package _global_
# Fits one ParametricRoom to many pairs of dry sounds and takes: data.pairs=DIR
defaults:
  - override /data: paired
  - override /model: room
  - override /loss: band_envelope
  - override /optimiser: adam

name: room
epochs: 4
steps_per_epoch: 50
validation_batches: 4
cool_down: 0.6
optimiser:
  lr: 0.1
data:
  rate: 16000
  seconds: 4.0
  batch_size: 2
  scene:
    reverse: true
