"""Training and evaluation: corpora, scenes, the Lightning module and Hydra configs."""
