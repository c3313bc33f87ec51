# The shipped default as a whole. It saves as one file, for `dereverb --weights`.
_target_: ddsp_dereverb.pretrained.default_chain
learn: [decay, epsilon]  # any of decay, epsilon, mar_epsilon and network
# Weights to put in place of its own networks.
network: null
music: null
