_target_: fedsim.mechanism
name: fastprojunit_kron
