# @package _global_
# Paulus and Torcoli's recipe. Add model=unet for their other core.
defaults:
  - override /data: programme
  - override /model: cnn
  - override /loss: mae
  - override /optimiser: adadelta

name: paulus
epochs: 200
steps_per_epoch: 200
patience: 10
