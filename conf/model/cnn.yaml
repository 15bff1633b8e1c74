name: cnn
_target_: null
width: 16
