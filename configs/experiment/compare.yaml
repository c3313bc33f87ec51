# @package _global_
# For `evaluate`: every way to take a room out, on the same takes, with drift since the sweep.
defaults:
  - override /data: calibrated

name: compare
methods: [unprocessed, cepstral, inverse, calibrated, mar, quick, neural, blind]
data:
  rate: 48000
  seconds: 8.0
  augment: false
  scene:
    measured: 1.0
