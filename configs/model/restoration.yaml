_target_: ddsp_dereverb.networks.RestorationNetwork
width: 96
blocks: 4
fine: 32
head: 48
iterations: 4
