_target_: ddsp_dereverb.dereverb.DecayedDeconvolution
response: complex  # or cepstral
decay: 1.0
epsilon: 0.001
overall_decay: 0.0
frame: 5.0
learn: [decay, epsilon]
