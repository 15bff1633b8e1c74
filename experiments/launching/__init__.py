"""All of Hydra: composition, sweeps and signals. It hands on plain typed settings."""
