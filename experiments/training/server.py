"""The server's side of a run, on any engine: rounds, evaluation, checkpoints."""

import logging
import time
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from flwr.app import ConfigRecord
from flwr.serverapp import Grid
from torch import nn

from fedsim.errors import FedsimError, InputError
from fedsim.experiments.runs import checkpoint, results
from fedsim.experiments.runs.checkpoint import Checkpoint
from fedsim.experiments.runs.metrics import Metrics, Row, checked_metrics
from fedsim.experiments.training.plan import Plan
from fedsim.experiments.training.problem import Problem
from fedsim.experiments.training.user_states import UserStates
from fedsim.models import weights
from fedsim.privacy import ledger
from fedsim.privacy.sampling import Seeds
from fedsim.strategies import ServerOptimizer, strategy_for
from fedsim.strategies.optimizer import DivergedError
from fedsim.strategies.roster import Roster
from fedsim.tasks.base import Scored
from fedsim.tasks.own import OwnTask

_FIRST_ROUNDS, _SILENT_ROUNDS = 3, 10
_WORK_PER_SAVE = 50  # a run that can repeat its rounds spends at most 2% on saving them
_SCORINGS = 10  # of a run with epochs=auto
_COUNTS = ("reports", "dropped", "bytes_up", "bytes_down")

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Federation:
    """The nodes of a run, and the way to them."""

    grid: Grid
    roster: Roster
    instructions: ConfigRecord
    message_bytes: int
    deployed: bool = False
    gradients: str | None = None  # the path that computes them, where the server knows it


class Server:
    """Goes on from `start`. Without a `folder` it keeps everything in memory."""

    def __init__(
        self,
        plan: Plan,
        problem: Problem,
        federation: Federation,
        start: Checkpoint,
        folder: Path | None,
    ) -> None:
        self.plan, config = plan, plan.config
        self._sum, self.problem, self.federation = plan.sum, problem, federation
        self._start, self.folder = replace(start, chosen=start.chosen or plan.chosen), folder
        automatic = "epochs" in (self._start.chosen or ())  # an epoch may then be one quick round
        self._scored_every = -(-config.epochs // _SCORINGS) if automatic else 1  # epochs
        self.repeatable = config.seed is not None and not federation.deployed
        self._judge = weights.twin(problem.model).to(config.device)
        self._optimizer = ServerOptimizer(
            weights.twin(problem.model),
            **asdict(config.optimizer),
            rounds=plan.sum.rounds,
            step=plan.hooks["step"],
        )
        self._strategy = strategy_for(
            plan.sum,
            self._optimizer,
            timeout=config.engine.timeout,
            message_bytes=federation.message_bytes,
        )
        self._user_states: UserStates | None = None
        self._scores: Row | None = None  # of the model as it is now
        self._final = False  # whether those are all its scores
        self.metrics, self._save_after = Metrics(None, 0), 0.0
        if isinstance(problem.task, OwnTask):
            self._try_own_task()
        self._restore()

    def _try_own_task(self) -> None:
        try:
            self.scores()
        except (FedsimError, MemoryError):
            raise
        except Exception as error:
            raise InputError(
                f"The loss or a metric fails on the test set: {type(error).__name__}: {error}. "
                "Each must take (scores, y), two tensors with a row for each example."
            ) from error
        self._scores = None

    def _restore(self) -> None:
        folder, state, roster = self.folder, self._start.state, self.federation.roster
        path = folder and folder / ledger.NAME
        if path and state.weights and not path.exists():
            raise _forgetful(path, state.round)
        self.ledger = ledger.Ledger(
            roster.users, path, replay_after=state.round if self.repeatable else None
        )
        if self.ledger.charges < state.round:
            raise _forgetful(path, state.round)
        seeds = Seeds(self._start.public_seed, self.plan.config.seed if self.repeatable else None)
        try:
            self._strategy.begin(roster, seeds, state, self.ledger, folder)
        except (KeyError, RuntimeError, ValueError) as error:
            raise InputError(
                f"The checkpoint in {folder} does not fit the model ({error}). Restore the model "
                "and data it was made with."
            ) from error
        self.metrics = Metrics(folder, state.round)
        if self._sum.terms.user_state and not self._sum.finished():  # the end deletes them
            self._user_states = UserStates(folder, state.round)
        if state.round:
            log.info("Continuing after round %d.", state.round)
        if folder:
            checkpoint.save_fixed(folder, self.problem.model)
            self.save()

    def rounds(self) -> Iterator[Row]:
        """Each round's row, to the end of the run. Between two of them it is safe to `save`."""
        while not self._sum.finished():
            row = self._round()
            # With fresh noise, users pay for a lost round again.
            due = not self.repeatable or time.monotonic() > self._save_after
            if due or self._scores is not None:
                self.save()
            yield row
        if not self.metrics.rows:
            raise FedsimError(
                "The run trained no round: its users' budget went on rounds that were lost when it "
                "was killed. A new run in another folder would spend their ε again."
            )
        if self._strategy.spent() and (self.plan.config.budget is not None or not self.complete):
            log.info("No user has budget left for another report.")

    @property
    def complete(self) -> bool:
        """False if rounds that were lost in a crash left the run short of its plan."""
        done, config = len(self.metrics.rows), self.plan.config
        estimated = config.budget is not None and config.dropout > 0  # chance decides the length
        return done >= self._sum.rounds or (estimated and done == self.ledger.charges)

    def _round(self) -> Row:
        strategy, grid, number = self._strategy, self.federation.grid, len(self.metrics.rows) + 1
        start, self._scores = time.perf_counter(), None
        total, states, clip = self._sum, self._user_states, self._sum.state().clip
        messages = strategy.ask(number, self.federation.instructions, grid)
        if states:
            for message in messages:
                states.attach(message)
        replies = grid.send_and_receive(messages, timeout=self.plan.config.engine.timeout)
        done = strategy.step(number, states.detach(replies, number) if states else replies)
        row: dict[str, Any] = {
            **dict.fromkeys(self.problem.task.further),  # so that all rows have the same columns
            **{key: done.counts[key] for key in _COUNTS},
            "round": number,
            "epoch": total.sampler.epochs,
            "seconds": round(time.perf_counter() - start, 6),
            "learning_rate": self._optimizer.rate(number),
            "epsilon_total": total.spent_so_far(total.sampler.participations),
        }
        if total.terms.clip_quantile is not None:
            row["clip"] = clip
        if done.blank:
            row["blank_updates"] = done.blank
        if (described := results.describe(total.mechanism))["shortcut"]:
            row.update(seconds=None, bytes_up=row["reports"] * described["report_bytes"])
        if row["epoch"] % self._scored_every == 0 or self._sum.finished():
            row |= self.scores(final=self._sum.finished())
        row = self.metrics.add(row)
        if not row["reports"]:
            self._require_reports(done.causes)
        return row

    def _require_reports(self, causes: list[str]) -> None:
        """Stop if nodes have never answered, as when misconfigured, or have long ceased to."""
        reports, dropped = self.metrics.column("reports"), self.metrics.column("dropped")
        never = not any(reports) and (len(reports) >= _FIRST_ROUNDS or self._sum.finished())
        ceased = len(reports) >= _SILENT_ROUNDS and not any(reports[-_SILENT_ROUNDS:])
        if (never or ceased) and any(dropped[-_SILENT_ROUNDS:]):
            raise FedsimError(
                f"No valid report has come in {min(len(reports), _SILENT_ROUNDS)} rounds "
                f"({', '.join(causes) or 'no reply in time'}). The nodes' logs give the cause: "
                "check that they are running, allow this mechanism and epsilon (or these peers), "
                "have budget left, and have the server's classes and shape."
            )

    def model(self) -> nn.Module:
        """The model as it is now, with averaged weights if there are any."""
        weights.assign(self._judge, self._optimizer.trained())
        return self._judge

    def scores(self, *, final: bool = False) -> Row:
        """The task's metrics and loss on the server's own data; all of them if `final`."""
        task, dataset = self.problem.task, self.problem.dataset
        if self._scores is None:
            self.scored: Scored = task.score(self.model(), dataset.x_test, dataset.y_test)
        if self._scores is None or (final and not self._final):
            found = task.measure(self.scored, task.further if final else task.tracked)
            self._scores, self._final = checked_metrics(found), final
            if self._scores["loss"] is None:
                raise DivergedError(len(self.metrics.rows) + 1)
        return self._scores

    def save(self) -> None:
        if self.folder:
            began = time.monotonic()
            self.metrics.sync()
            now = replace(self._start, state=self._strategy.state())
            if self._user_states:
                self._user_states.save(now.state.round)
            checkpoint.save(self.folder, now)
            self._sum.keep_secrets()
            self._save_after = began + _WORK_PER_SAVE * (time.monotonic() - began)

    def close(self) -> None:
        if self._user_states:
            self._user_states.close()


def _forgetful(path: Path | None, rounds: int) -> InputError:
    return InputError(
        f"{path} lacks charges of the first {rounds} rounds. Restore it to resume: a new one would "
        "forget what users have spent."
    )
