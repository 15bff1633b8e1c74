"""The server's side of a run, on any engine: rounds, evaluation, checkpoints."""

import copy
import logging
import math
import secrets
import shlex
import time
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from flwr.app import ArrayRecord, ConfigRecord
from flwr.serverapp import Grid

from fedsim.checks import whole
from fedsim.data import Dataset
from fedsim.errors import FedsimError, InputError
from fedsim.experiments.building import build_mechanism
from fedsim.experiments.console import Progress
from fedsim.experiments.launching import signals
from fedsim.experiments.runs import checkpoint, results
from fedsim.experiments.runs.checkpoint import Position
from fedsim.experiments.runs.metrics import Metrics
from fedsim.experiments.settings import TrainConfig
from fedsim.experiments.training import task
from fedsim.privacy.ledger import SLACK, Ledger
from fedsim.strategies import ServerOptimizer, strategy_for
from fedsim.strategies.cohorts import Place
from fedsim.strategies.evaluation import evaluate
from fedsim.strategies.optimizer import DivergedError

_FIRST_ROUNDS, _SILENT_ROUNDS = 3, 10
_SLOW_SECONDS = 20  # a round this long is more than warming up

log = logging.getLogger(__name__)


def starting_position(config: TrainConfig, folder: Path) -> Position:
    seed = secrets.randbits(63) if config.seed is None else whole("seed", config.seed, 0)
    return checkpoint.read_position(folder) or Position(seed)


class Server:
    """Checks the settings as it is built. `repeatable` says that nodes use the seed for noise."""

    def __init__(
        self,
        config: TrainConfig,
        dataset: Dataset,
        folder: Path,
        position: Position,
        *,
        repeatable: bool,
        message_bytes: int,
    ) -> None:
        self.config, self.folder, self.repeatable = config, folder, repeatable
        self._dataset, self._position = dataset, position
        self._seconds: list[float] = []
        model = task.build_model(
            config.model, dataset.x_test, dataset.classes, position.public_seed
        )
        if config.init is not None and not (folder / checkpoint.NAME).exists():
            task.load_weights(model, config.init)
        self._judge = copy.deepcopy(model).to(task.checked_device(config.device))
        self.optimizer = ServerOptimizer(model, **asdict(config.optimizer), rounds=1)
        self.mechanism = build_mechanism(config, self.optimizer.dim)
        self._budget = config.budget if self.mechanism.private else None
        if self._budget != config.budget:
            log.warning("%s is not private, and runs without the budget.", self.mechanism.name)
        self.strategy = strategy_for(
            self.mechanism,
            self.optimizer,
            cohort=config.cohort,
            clip=config.clip,
            seed=position.public_seed,
            dropout=config.dropout,
            budget=self._budget,
            nodes=config.nodes,
            timeout=config.engine.timeout,
            message_bytes=message_bytes,
        )

    def train(self, grid: Grid, instructions: ConfigRecord | None = None) -> None:
        """Run to the end, or to a signal, which raises KeyboardInterrupt after a checkpoint."""
        planned = self._prepare(grid)
        reports = (planned - self._position.round) * self.strategy.cohorts.size
        predicted = results.predicted_seconds(self.mechanism, reports)
        warned = results.warn_if_long(predicted, "epochs or rounds")
        self._arrays = ArrayRecord(self.optimizer.model.state_dict())
        progress = Progress("round", planned, self._position.round, self.folder.name)
        with signals.deferred() as stop, progress as bar:
            while not self._finished():
                row = self._round(grid, instructions or ConfigRecord())
                bar.advance("" if row["accuracy"] is None else f"accuracy {row['accuracy']:.2%}")
                pace = min(self._seconds[-2:])
                if not warned and (len(self._seconds) > 1 or pace > _SLOW_SECONDS):
                    left = (planned - self._position.round) * pace
                    warned = results.warn_if_long(left, "epochs or rounds")
                if row["accuracy"] is not None or stop.is_set():
                    self._save()
                if stop.is_set():
                    again = shlex.quote(f"resume={self.folder}")
                    log.info("Saved round %d. Continue with: fedsim train %s", row["round"], again)
                    raise KeyboardInterrupt
        if self.strategy.spent():
            log.info("No user has budget left for another report.")

    def _prepare(self, grid: Grid) -> int:
        """Connect, restore the state, and return the number of rounds planned."""
        config, strategy, position = self.config, self.strategy, self._position
        users = strategy.connect(grid).users
        cohort = strategy.cohorts.size
        epochs = config.epochs
        if self._budget is not None and config.dropout < 1:
            affordable = int(min(epochs, self._budget / self.mechanism.epsilon * SLACK))
            epochs = min(epochs, math.ceil(affordable / (1 - config.dropout)))
        planned = min(epochs * math.ceil(users / cohort), config.rounds or math.inf)
        self.optimizer.rounds = int(planned)
        replay_after = position.round if self.repeatable else None
        path = self.folder / "ledger.sqlite"
        strategy.ledger = Ledger(users, path, replay_after=replay_after)
        if strategy.ledger.charges < position.round:
            raise InputError(
                f"{path} lacks charges of the first {position.round} rounds. Restore it to "
                "resume: a new one would forget what users have spent."
            )
        strategy.cohorts.go_to(Place(position.epoch, position.position))
        self.metrics = Metrics(self.folder, position.round)
        if (self.folder / checkpoint.NAME).exists():
            checkpoint.restore(self.folder, self.optimizer)
            log.info("Continuing after round %d.", position.round)
        else:
            self._save()
        return int(planned)

    def _finished(self) -> bool:
        done = self._position
        if done.epoch >= self.config.epochs or done.round >= (self.config.rounds or math.inf):
            return True
        return self.strategy.spent()

    def _round(self, grid: Grid, instructions: ConfigRecord) -> dict[str, Any]:
        strategy, number = self.strategy, self._position.round + 1
        start = time.perf_counter()
        messages = strategy.configure_train(number, self._arrays, instructions, grid)
        replies = grid.send_and_receive(messages, timeout=self.config.engine.timeout)
        self._arrays, counts = strategy.aggregate_train(number, replies)
        self._seconds.append(time.perf_counter() - start)
        place = strategy.cohorts.place
        self._position = replace(self._position, round=number, **asdict(place))
        row: dict[str, Any] = {
            **counts,
            "round": number,
            "epoch": strategy.cohorts.epochs,
            "seconds": round(self._seconds[-1], 6),
            "learning_rate": self.optimizer.rate(number),
            "epsilon_total": strategy.ledger.epsilon.max() if self.mechanism.private else None,
            "accuracy": None,
        }
        if (described := results.describe(self.mechanism))["shortcut"]:
            row.update(seconds=None, bytes_up=row["reports"] * described["report_bytes"])
        if place.position == 0 or self._finished():
            row["accuracy"], row["loss"] = self.evaluate()
        self.metrics.add(row)
        if not row["reports"]:
            self._require_reports()
        return row

    def _require_reports(self) -> None:
        """Stop if nodes have never answered, as when misconfigured, or have long ceased to."""
        reports, dropped = self.metrics.column("reports"), self.metrics.column("dropped")
        never = not any(reports) and (len(reports) >= _FIRST_ROUNDS or self._finished())
        ceased = len(reports) >= _SILENT_ROUNDS and not any(reports[-_SILENT_ROUNDS:])
        if (never or ceased) and any(dropped[-_SILENT_ROUNDS:]):
            causes = ", ".join(self.strategy.inbox.dropped) or "no reply in time"
            raise FedsimError(
                f"No valid report has come in {min(len(reports), _SILENT_ROUNDS)} rounds "
                f"({causes}). The nodes' logs give the cause: check that they are running, allow "
                "this mechanism and epsilon, and have the server's classes and shape."
            )

    def evaluate(self) -> tuple[float, float]:
        self._judge.load_state_dict(self.optimizer.result())
        accuracy, loss = evaluate(self._judge, self._dataset.x_test, self._dataset.y_test)
        if not math.isfinite(loss):
            raise DivergedError(self._position.round)
        return accuracy, loss

    def _save(self) -> None:
        self.metrics.sync()
        checkpoint.save(self.folder, self._position, self.optimizer)
