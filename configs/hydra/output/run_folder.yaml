# @package hydra
# The same settings lead to the same folder, so the same command resumes a run.
run:
  dir: ${run_folder:}
sweep:
  dir: ${sweep_folder:}
  subdir: ${job_folder:}
