defaults: [everyday, _self_]

on_device: true  # training batches come from a SceneMixer; validation keeps the everyday scene
