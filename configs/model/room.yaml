_target_: ddsp_dereverb.ParametricRoom
# The curves start here.
t60: 0.5
drr: 0.0
noise_db: -70.0
