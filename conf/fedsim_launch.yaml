# How Hydra launches every command.
hydra:
  run:
    dir: outputs/${hydra.job.name}/${now:%Y-%m-%d_%H-%M-%S_%f}
  sweep:
    dir: multirun/${hydra.job.name}/${now:%Y-%m-%d_%H-%M-%S_%f}
  # fedsim writes .hydra/ itself, once it knows that the folder holds no other run.
  output_subdir: null
  callbacks:
    sweep:
      _target_: fedsim.experiments.launching.sweeps.SweepRecorder
