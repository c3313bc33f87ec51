defaults: [default, _self_]

devices: 2
strategy: ddp_spawn  # becomes ddp where torchrun or srun starts the processes
