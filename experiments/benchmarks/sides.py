"""A round of one case: fedsim's, a peer's, or the floor.

As a program it gives the seconds of one round for each line of input, in any environment. So it
takes from fedsim only what is public.
"""

import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import nn

from .cases import CASES, Case
from .timing import Side, interleave, paced, timed

_FLOOR_IMAGES = 600  # of one pass
_ENDLESS = 200  # rounds, which is more than any timing takes


def _training(case: Case, **keys: Any) -> Callable[..., object]:
    import fedsim

    data: dict[str, Any] = {"train": case.examples(), "test": case.examples(2 * case.classes)}
    if case.each > 1:
        data["user_ids"] = torch.arange(case.users).repeat_interleave(case.each).numpy()
        data["local"] = {"epochs": 1, "batch_size": 10}
    keys = {"cohort": case.users, "epochs": _ENDLESS, "seed": 0, "progress": False} | keys
    return partial(fedsim.train, case.network(), **data, **keys)


def ours(case: Case, **keys: Any) -> Side:
    """Gradients, clipping, encoding, messages, screening, aggregation and the step."""

    def train(pause: Callable[[float], None]) -> None:
        def check(row: dict[str, Any]) -> None:
            if row["reports"] != case.users:
                raise RuntimeError(f"The benchmark's round lost reports: {row}.")
            pause(row["seconds"])

        _training(case, **keys)(callback=check)

    yield from paced(train)


def whole_run(case: Case, **keys: Any) -> Side:
    """All of `fedsim.train`, with its calibration and accounting. One round warms it up."""
    train = _training(case, total_epsilon=1, **keys)
    yield next(timed(lambda: train(rounds=1)))
    yield from timed(train)


def _loss(scores: Any, y: torch.Tensor) -> torch.Tensor:
    return F.cross_entropy(getattr(scores, "logits", scores), y)


def floor(case: Case) -> Side:
    """Forward and backward over a round's examples, with no thought of users."""
    model = case.network()
    model.to(memory_format=torch.channels_last)
    weights = [weight for weight in model.parameters() if weight.requires_grad]
    size = _FLOOR_IMAGES if len(case.shape) > 1 else case.users * case.each
    batches = list(zip(*(part.split(size) for part in case.examples()), strict=True))

    def run() -> None:
        for x, y in batches:
            torch.autograd.grad(_loss(model(x), y), weights)

    yield from timed(run)


def frozen_pass(case: Case) -> Side:
    backbone, x = next(case.network().children()), case.examples()[0]
    yield from timed(lambda: backbone(x))


def opacus_step(
    model: nn.Module, cohort: int, multiplier: float | None, **sgd: Any
) -> Callable[..., None]:
    """A step on (x, y) by Opacus's hooks. Without a `multiplier`, only the users' gradients."""
    from opacus import GradSampleModule
    from opacus.optimizers import DPOptimizer

    model = GradSampleModule(model)
    optimizer = DPOptimizer(
        torch.optim.SGD(model.parameters(), **sgd),
        noise_multiplier=multiplier or 0,
        max_grad_norm=1.0,
        expected_batch_size=cohort,
    )

    def step(x: torch.Tensor, y: torch.Tensor) -> None:
        optimizer.zero_grad(set_to_none=True)
        with warnings.catch_warnings(action="ignore"):
            F.cross_entropy(model(x), y).backward()
        if multiplier:
            optimizer.step()

    return step


def opacus(case: Case, multiplier: float | None) -> Side:
    step, examples = opacus_step(case.network(), case.users, multiplier), case.examples()
    yield from timed(lambda: step(*examples))


def ghost_clipping(case: Case) -> Side:
    from opacus.grad_sample import GradSampleModuleFastGradientClipping
    from opacus.optimizers import DPOptimizerFastGradientClipping
    from opacus.utils.fast_gradient_clipping_utils import DPLossFastGradientClipping

    model, (x, y) = GradSampleModuleFastGradientClipping(case.network()), case.examples()
    optimizer = DPOptimizerFastGradientClipping(
        torch.optim.SGD(model.parameters()),
        noise_multiplier=1.0,
        max_grad_norm=1.0,
        expected_batch_size=case.users,
    )
    loss = DPLossFastGradientClipping(model, optimizer, nn.CrossEntropyLoss())

    def step() -> None:
        optimizer.zero_grad(set_to_none=True)
        with warnings.catch_warnings(action="ignore"):
            loss(model(x), y).backward()
        optimizer.step()

    yield from timed(step)


def pfl(case: Case, pause: Callable[[float], None]) -> None:
    """Federated averaging with its local Gaussian mechanism. It evaluates only in the warm-up."""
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

    class Paced(TrainingProcessCallback):
        start = time.perf_counter()

        def after_central_iteration(self, *_: Any, **__: Any) -> tuple[bool, Any]:
            pause(time.perf_counter() - self.start)
            self.start = time.perf_counter()
            return False, Metrics()

    network: Any = case.network()
    network.loss = lambda x, y, eval=False: F.cross_entropy(network(x), y)
    network.metrics = lambda x, y, eval=False: {}
    x, y = (part.unflatten(0, (case.users, -1)) for part in case.examples())
    sampler = get_user_sampler("minimize_reuse", list(range(case.users)))
    users = FederatedDataset(lambda user: Dataset((x[user], y[user])), sampler)
    FederatedAveraging().run(
        NNAlgorithmParams(_ENDLESS, _ENDLESS, train_cohort_size=case.users, val_cohort_size=None),
        SimulatedBackend(users, None, postprocessors=[GaussianMechanism(1.0, 1.0)]),
        PyTorchModel(network, torch.optim.SGD, torch.optim.SGD(network.parameters(), 0.1, 0.5)),
        NNTrainHyperParams(local_num_epochs=1, local_learning_rate=0.1, local_batch_size=10),
        NNEvalHyperParams(local_batch_size=None),
        [Paced()],
    )


def elsewhere(python: Path, home: Path, name: str, case: str) -> Side:
    """`side` in a process of that `python`, with the fedsim that lies in the folder `home`."""
    paths = os.pathsep.join(map(str, [home, Path(__file__).parents[1]]))
    command: list[Any] = [python, "-P", "-W", "ignore", "-m", "benchmarks.sides", name, case]
    options: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
    with subprocess.Popen(command, env={**os.environ, "PYTHONPATH": paths}, **options) as peer:
        assert peer.stdin
        assert peer.stdout
        for line in peer.stdout:
            yield float(line)
            peer.stdin.write(b"\n")
    raise RuntimeError(f"{name} failed under {python}; its message is above.")


_SHUFFLED: dict[str, Any] = {"trust": "shuffle", "cohort": 600, "epochs": 16}
_NAMED: dict[str, Callable[[Case], Side]] = {
    "the floor": floor,
    "the frozen pass": frozen_pass,
    "Opacus's gradients": partial(opacus, multiplier=None),
    "Opacus's hooks": partial(opacus, multiplier=1.0),
    "Opacus's ghost clipping": ghost_clipping,
    "central": partial(ours, trust="central", noise_multiplier=1.0),
    "central with 10 nodes": partial(ours, trust="central", noise_multiplier=1.0, nodes=10),
    "secure": partial(ours, trust="secure", noise_multiplier=1.0),
    "secure with 100 nodes": partial(ours, trust="secure", noise_multiplier=1.0, nodes=100),
    "central run of 100 rounds": partial(whole_run, trust="central", epochs=100),
    "shuffled run": partial(whole_run, **_SHUFFLED),
    "unseeded shuffled run": partial(whole_run, **_SHUFFLED, seed=None),
}


def side(name: str, case: str) -> Side:
    """A side by its name, or else local training with that mechanism."""
    return _NAMED[name](CASES[case]) if name in _NAMED else ours(CASES[case], mechanism=name)


def _peak(name: str, case: str) -> float:
    """The peak memory in GB after two rounds. A small run first loads the same code for all."""
    import resource

    for turns in (side("fastprojunit_kron", "linear"), side(name, case)):
        interleave({name: turns}, 1)
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


if __name__ == "__main__":
    answers, sys.stdout = sys.stdout, Path(os.devnull).open("w")  # noqa: SIM115  (pfl prints metrics)

    def answer(seconds: float) -> None:
        print(seconds, file=answers, flush=True)
        if not sys.stdin.readline():
            os._exit(0)

    name, case = sys.argv[1:]
    if name == "pfl":
        pfl(CASES[case], answer)
    if name.startswith("peak of "):
        answer(_peak(name.removeprefix("peak of "), case))
    for seconds in side(name, case):
        answer(seconds)
