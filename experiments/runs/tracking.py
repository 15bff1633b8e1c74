"""`log=`: each round's row, for a tool that people already watch."""

import importlib.util
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from fedsim.checks import one_of
from fedsim.errors import InputError
from fedsim.experiments.runs.metrics import Row


def check(name: str | None, folder: Path | None) -> None:
    if name is None:
        return
    one_of("log", name, ["tensorboard"])
    if importlib.util.find_spec("tensorboard") is None:
        raise InputError(
            'log=tensorboard is an extra. In the fedsim folder, run: pip install ".[tensorboard]"'
        )
    if folder is None:
        raise InputError("log=tensorboard writes to the run's folder. Name one with out=.")


@contextmanager
def tracker(name: str | None, folder: Path | None, done: int) -> Iterator[Callable[[Row], None]]:
    """Rounds after `done` that a crash left in the log are hidden, since they are made again."""
    if name is None or folder is None:
        yield lambda row: None
        return
    from torch.utils.tensorboard import SummaryWriter

    def add(row: Row) -> None:
        for key, value in row.items():
            if value is not None and key != "round":
                writer.add_scalar(key, value, row["round"])

    with closing(SummaryWriter(folder / name, purge_step=done + 1, flush_secs=5)) as writer:
        yield add
