name: next_token
_target_: null
