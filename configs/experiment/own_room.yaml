# @package _global_
# Adapts the default to one room: data.rooms=PROFILE data.takes=DIR data.speech=DIR
defaults:
  - override /data: own_room
  - override /model: default_chain
  - override /loss: voice
  - override /optimiser: muon

name: own_room
epochs: 2
steps_per_epoch: 40
validation_batches: 6
patience: null
warm_up: 10
cool_down: 0.6
model:
  learn: [network]
loss:
  # With more of the hearing term or less of the timbre, a voice gains PESQ by turning boxy.
  hearing:
    weight: 0.5
  timbre:
    weight: 0.2
    loss:
      _target_: ddsp_dereverb.metrics.timbre.TimbreLoss
optimiser:
  lr: 0.0003
data:
  rate: 16000
  seconds: 4.0
  batch_size: 2
