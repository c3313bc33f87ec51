# @package _global_
# Trains the default's network on for `minutes` on one GPU, with scenes that are mixed there.
# To double its width first: model.width=192 model.fine=64 model.head=96
defaults:
  - default_network
  - override /data: everyday_on_device
  - override /loss: adversarial
  - _self_

name: default_gpu
init: default
minutes: 8
epochs: 100000
steps_per_epoch: 450
validation_batches: 4
optimiser:
  lr: 0.0009
  half: true
trainer:
  precision: bf16-mixed
  deterministic: false
  benchmark: true
  log_every_n_steps: 50
data:
  seconds: 4.0
  batch_size: 32
