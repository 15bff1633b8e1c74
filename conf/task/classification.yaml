name: classification
_target_: null
