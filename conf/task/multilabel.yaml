name: multilabel
_target_: null
