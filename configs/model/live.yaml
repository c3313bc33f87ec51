_target_: ddsp_dereverb.networks.LiveNetwork
width: 96
blocks: 2
fine: 32
head: 48
iterations: 4
