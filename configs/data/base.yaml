# Each is a folder, a manifest or a list of those. What is left out is generated.
speech: null
rooms: null
backgrounds: null
drums: null

rate: 8000  # or a list, whose rates the batches take in turn
seconds: 3.0
batch_size: 4
augment: true  # vary the speed and timbre of training sources
