_target_: lightning.Trainer
accelerator: auto
devices: 1
strategy: auto
precision: 32-true  # bf16-mixed or 16-mixed; FFTs, solves and losses stay in float32
gradient_clip_val: 5.0
deterministic: warn
num_sanity_val_steps: 0
log_every_n_steps: 1
enable_progress_bar: true
enable_model_summary: false
