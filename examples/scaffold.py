"""SCAFFOLD (Karimireddy et al. 2020): control variates against the drift of local steps.

    fedsim train update=scaffold.update step=scaffold.step local.steps=5 ...

Each user keeps an estimate of their own gradient, and the server one of everybody's. A user's
update and the change of their estimate share one vector, and so one clip and one ε.
"""

import numpy as np

import fedsim


def update(user):
    own, common = user.state.get("control", 0), user.shared.get("control", 0)
    weights, steps = user.weights, 0
    for batch in user.batches():
        weights = weights - user.lr * (user.gradient(weights, batch) - own + common)
        steps += 1
    moved = (user.weights - weights) / user.lr
    change = moved / steps - common
    user.state["control"] = own + change
    return np.concatenate([moved, change])


def step(server, mean):
    moved, change = np.split(mean, 2)
    common = server.shared.get("control", 0)
    server.shared["control"] = common + change * server.cohort / server.users
    return server.optimize(moved)


def main(epochs=10):
    """40 users who hold two digits each. The noise is too little to protect so few."""
    keys = {"data": "mnist5k", "model": "linear", "partition": "shards", "users": 40, "cohort": 8}
    keys |= {"trust": "central", "noise_multiplier": 0.01, "clip": 100, "epochs": epochs}
    keys |= {"local": {"steps": 10, "lr": 0.05}, "optimizer": {"lr": 0.05, "momentum": 0}}
    for name, hooks in {"FedAvg": {}, "SCAFFOLD": {"update": update, "step": step}}.items():
        run = fedsim.train(**keys, **hooks, progress=False)
        print(f"{name}: accuracy {run.summary['accuracy']:.1%}, loss {run.summary['loss']:.3f}")


if __name__ == "__main__":
    main()
