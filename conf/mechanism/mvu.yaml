_target_: fedsim.mechanism
name: mvu
