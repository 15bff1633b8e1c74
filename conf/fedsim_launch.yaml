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
  help:
    header: |
      mechanism=NAME takes any name in docs/mechanisms.md.
    template: |
      fedsim ${hydra.help.app_name} [-m] [key=value ...]

      -m sweeps over lists such as epsilon=4,10,16. --cfg job prints the settings and stops.
      --config-dir DIR adds your own YAML. hydra.run.dir=DIR names the run's folder.

      ${hydra.help.header}
      Keys and their values (docs/ explains each):

      $CONFIG
