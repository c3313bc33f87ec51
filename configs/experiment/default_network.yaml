# @package _global_
# The default's restoring network. Give it the cleanest speech that you have.
defaults:
  - override /data: everyday
  - override /model: wide_restoration
  - override /loss: natural
  - override /optimiser: muon

name: default_network
epochs: 80
steps_per_epoch: 250
validation_batches: 12
patience: null
warm_up: 50
cool_down: 0.5
loss:
  hearing:
    weight: 0.75
  timbre:
    weight: 0.16  # it must rise with the hearing term, or the voice turns boxy
optimiser:
  lr: 0.0012
  half: false  # true where the processor has bfloat16
data:
  rate: [16000, 16000, 16000, 48000, 16000, 16000, 16000, 8000, 16000]
  seconds: 6.0
  batch_size: 2
  extra_share: 0.1
  scene:
    dry: 0.14
    call_echo: 0.2
    echo: 0.12
    moving: 0.25
    device: 0.5
    typing: 0.15
    profiled: 0.35
    popping: 0.06
    spliced: 0.35
    two_talkers: 0.12
