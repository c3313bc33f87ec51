_target_: ddsp_dereverb.networks.DecayTimeNetwork
width: 64
