"""Runs in pfl's own environment: one round of its local Gaussian mechanism per line of input."""

import os
import sys
import warnings
from pathlib import Path
from typing import Any


def main(name: str, sigma: float, home: str) -> None:
    answers, sys.stdout = sys.stdout, Path(os.devnull).open("w")  # noqa: SIM115  (pfl prints metrics)

    warnings.simplefilter("ignore")
    import torch
    from pfl.aggregate.simulate import SimulatedBackend
    from pfl.algorithm import FederatedAveraging, NNAlgorithmParams
    from pfl.callback.base import TrainingProcessCallback
    from pfl.data.dataset import Dataset
    from pfl.data.federated_dataset import FederatedDataset
    from pfl.data.sampling import get_user_sampler
    from pfl.hyperparam import NNEvalHyperParams, NNTrainHyperParams
    from pfl.metrics import Metrics
    from pfl.model.pytorch import PyTorchModel
    from pfl.privacy import GaussianMechanism

    sys.path.append(home)
    from fedsim.experiments.benchmarks.cases import CASES

    class Paced(TrainingProcessCallback):
        def after_central_iteration(self, *_: Any, **__: Any) -> tuple[bool, Any]:
            print("done", file=answers, flush=True)
            return not sys.stdin.readline(), Metrics()

    case = CASES[name]
    cohort = case.users
    network: Any = case.network()
    network.loss = lambda x, y, eval=False: torch.nn.functional.cross_entropy(network(x), y)
    network.metrics = lambda x, y, eval=False: {}
    x, y = (torch.from_numpy(part).unflatten(0, (cohort, -1)) for part in case.examples())
    users = FederatedDataset(
        lambda user: Dataset((x[user], y[user])),
        get_user_sampler("minimize_reuse", list(range(cohort))),
    )
    server = torch.optim.SGD(network.parameters(), lr=0.1, momentum=0.5)
    sys.stdin.readline()
    # pfl evaluates in its first round alone, which is the warm-up.
    FederatedAveraging().run(
        NNAlgorithmParams(
            central_num_iterations=10**6,
            evaluation_frequency=10**6,
            train_cohort_size=cohort,
            val_cohort_size=None,
        ),
        SimulatedBackend(users, None, postprocessors=[GaussianMechanism(1.0, sigma)]),
        PyTorchModel(network, torch.optim.SGD, server),
        NNTrainHyperParams(
            local_num_epochs=1, local_learning_rate=0.1, local_batch_size=case.batch_size
        ),
        NNEvalHyperParams(local_batch_size=None),
        [Paced()],
    )


if __name__ == "__main__":
    main(sys.argv[1], float(sys.argv[2]), sys.argv[3])
