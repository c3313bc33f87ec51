_target_: ddsp_dereverb.networks.MaskNetwork
core: compact
channels: 2
frame: 0.0426667
target: dialogue
width: 64
blocks: 3
