"""The stages of the chain that mask networks were trained in. The default uses none of them."""
