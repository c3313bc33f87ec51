defaults: [paired]
