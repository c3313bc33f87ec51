defaults:
  - _self_
  - data: reverberant
  - model: compact
  - loss: si_sdr
  - optimiser: adam
  - trainer: default
  - logger: both
  - experiment: decay_8k
  - override hydra/output: run_folder
  - override hydra/job_logging: stderr

name: run
run_dir: null  # null is runs/NAME-HASH, where the hash covers the settings
init: null  # weights to start from
seed: 0
epochs: 20
steps_per_epoch: 100
validation_batches: 10
patience: 10  # epochs without a better validation loss; null never stops early
warm_up: 0  # steps over which the learning rate rises
cool_down: 0.0  # last share of the run, over which it falls to zero
workers: 0  # processes that mix data; use several beside a GPU
callbacks: {}  # Lightning's or your own: +callbacks.NAME._target_=CLASS
