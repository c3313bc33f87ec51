# @package _global_
# The shipped network for blind dereverberation.
defaults:
  - override /data: reverberant
  - override /model: compact
  - override /loss: hearing
  - override /optimiser: muon

name: dereverb
epochs: 26
steps_per_epoch: 300
validation_batches: 20
patience: null
warm_up: 100
cool_down: 0.6
data:
  rate: [16000, 16000, 48000, 16000, 16000, 16000, 16000, 48000, 16000, 8000]
model:
  channels: 1
  frame: 0.032
  target: dry
