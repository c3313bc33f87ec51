_target_: ddsp_dereverb.dereverb.MAR
frame: 0.032
hop: 0.008
delay: 0.016
length: 0.24
p: 0.0
epsilon: 0.0001  # the learnt curve starts here
iterations: 4
