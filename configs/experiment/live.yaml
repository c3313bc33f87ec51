# @package _global_
# The network of the live method. It starts from the default's, and hears scenes of the same kinds.
defaults:
  - default_network
  - override /model: live
  - override /loss: true_timbre
  - _self_

name: live
init: default
loss:
  hearing:
    weight: 0.5
  timbre:
    weight: 0.2  # with less, a causal network colours the voice
optimiser:
  lr: 0.0015
data:
  extra_share: 0.12
  scene:
    profiled: 0
    spliced: 0.25
