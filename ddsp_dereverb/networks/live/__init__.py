"""The causal network of the live method."""
