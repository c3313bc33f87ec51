_target_: ddsp_dereverb.networks.MaskNetwork
core: unet
channels: 2
frame: 0.0426667
target: dialogue
