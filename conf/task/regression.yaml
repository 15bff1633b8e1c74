name: regression
_target_: null
