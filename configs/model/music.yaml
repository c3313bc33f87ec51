_target_: ddsp_dereverb.networks.MusicNetwork
width: 32
