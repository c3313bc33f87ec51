name: decay
run_dir: first_run
init: null
seed: 0
epochs: 1
steps_per_epoch: 1
validation_batches: 1
patience: 10
warm_up: 0
cool_down: 0.7
workers: 0
data:
  speech: null
  rooms: null
  backgrounds: null
  drums: null
  rate: 8000
  seconds: 1
  batch_size: 1
  augment: true
  scene:
    _target_: ddsp_dereverb.training.calibration_scenes.Calibrated
    t60:
    - 0.25
    - 1.0
    drr_db:
    - -8
    - 8
    snr_db:
    - 35
    - 45
    measured: 0.3
    degrees:
    - 0.1
    - 0.5
    ring_out: 0.6
    drums: 0.0
model:
  _target_: ddsp_dereverb.dereverb.DecayedDeconvolution
  response: complex
  decay: 1.0
  epsilon: 0.001
  overall_decay: 0.0
  frame: 5.0
  learn:
  - decay
  - epsilon
loss:
  hearing:
    weight: 1.0
    loss:
      _target_: ddsp_dereverb.metrics.losses.HearingLoss
  stft:
    weight: 4.0
    loss:
      _target_: ddsp_dereverb.metrics.losses.MultiResolutionSTFTLoss
      frames:
      - 0.032
  level:
    weight: 0.1
    loss:
      _target_: ddsp_dereverb.metrics.losses.LevelLoss
  si_sdr:
    weight: 0.04
    loss:
      _target_: ddsp_dereverb.metrics.losses.SISDRLoss
optimiser:
  _target_: torch.optim.Adam
  lr: 0.1
trainer:
  _target_: lightning.Trainer
  accelerator: cpu
  devices: 1
  strategy: auto
  precision: 32-true
  gradient_clip_val: 5.0
  deterministic: warn
  num_sanity_val_steps: 0
  log_every_n_steps: 1
  enable_progress_bar: false
  enable_model_summary: false
logger:
  csv:
    _target_: lightning.pytorch.loggers.CSVLogger
    name: csv
