defaults: [compare_paired]
