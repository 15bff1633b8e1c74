# Large steps that fall to zero: for small models that start from scratch and get few rounds.
name: adam
lr: 0.04
momentum: 0.5
schedule: linear
