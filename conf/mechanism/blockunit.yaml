_target_: fedsim.mechanism
name: blockunit
