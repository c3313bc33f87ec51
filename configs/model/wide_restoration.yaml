defaults: [restoration, _self_]

wide_treble: true
