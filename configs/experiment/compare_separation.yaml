# @package _global_
# For `evaluate`: separators on stereo dialogue over backgrounds.
defaults:
  - override /data: programme

name: compare_separation
methods: [unprocessed, separate, "separate:dialogue_cnn", "separate:dialogue_unet"]
metrics: [si_sdr, si_sir, si_sar]
data:
  rate: 48000
  seconds: 5.0
  augment: false
  scene:
    ratio_db: [-2, 14]
    ratio_change_db: 0
    downmix: 0.0
