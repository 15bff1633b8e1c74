name: adagrad
lr: 0.03
momentum: 0.0
