name: transformer
_target_: null
width: 32
layers: 1
heads: 2
