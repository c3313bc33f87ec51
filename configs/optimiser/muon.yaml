_target_: ddsp_dereverb.training.muon.Muon
lr: 0.003
weight_decay: 0.03
