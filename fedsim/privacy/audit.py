"""A statistical lower bound on a mechanism's ε, from the reports of its real encoder.

Half of the reports choose one pair of inputs, one score and one threshold. The other half, drawn
afterwards, run that one test. So the bound needs no correction for the many tests that were tried.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from fedsim.checks import whole
from fedsim.errors import InputError
from fedsim.limits import require_memory
from fedsim.privacy.attack import Attack, input_pairs
from fedsim.privacy.threshold import Scores, Threshold, best_threshold, epsilon_lower_bound

if TYPE_CHECKING:
    from fedsim.mechanisms.base import Mechanism

SAMPLES = 400_000
CONFIDENCE = 0.999
MIN_SAMPLES = 1000
MAX_SAMPLES = 10**8

_FINALISTS = 3  # The two opposite pairs come close to any claim; a subtler leak needs a place too.
_LEARNING_BYTES = 2**22


@dataclass(frozen=True)
class Candidate:
    """The best test found for one pair of inputs. Its merit ranks it and proves nothing."""

    pair: str
    score: str
    threshold: Threshold
    merit: float


@dataclass(frozen=True)
class Audit:
    """If the mechanism is (ε, `delta`)-private, `epsilon_lower` ≤ ε with chance `confidence`."""

    epsilon_lower: float
    epsilon_claimed: float | None  # None for a control
    epsilon_ceiling: float  # the bound that a test without a single error would give
    delta: float
    confidence: float
    test: Candidate
    candidates: tuple[Candidate, ...]  # one for each pair, from equally many reports
    scores: Scores  # (2, trials): the held-out scores of each input
    hits: int
    false_hits: int

    @property
    def trials(self) -> int:
        return self.scores.shape[1]

    @property
    def violated(self) -> bool:
        return self.epsilon_claimed is not None and self.epsilon_lower > self.epsilon_claimed

    @property
    def could_refute(self) -> bool:
        """Whether there is a claim, and enough reports for any outcome to contradict it."""
        return self.epsilon_claimed is not None and self.epsilon_ceiling > self.epsilon_claimed


def audit(
    mechanism: "Mechanism",
    *,
    samples: int = SAMPLES,
    confidence: float = CONFIDENCE,
    seed: int | None = None,
    progress: Callable[[int], object] = lambda samples: None,
) -> Audit:
    """Try to refute the mechanism's claim with `samples` reports on each side of the test.

    `seed` makes the audit repeatable. Without it the encoder draws from the operating system, as
    it does for real users. `progress` is told each further number of samples done.
    """
    check_request(samples, confidence, seed)
    require_memory(
        250 * samples + 20_000 * mechanism.report_bytes + 400 * mechanism.dim,
        "This audit",
        "Lower samples or dim.",
    )
    rng = np.random.default_rng(seed)
    delta = float(mechanism.delta) if mechanism.private else 0.0
    trials = samples // 2

    def draw(attack: Attack, rows: int, only: str | None = None) -> dict[str, Scores]:
        batches = []
        for size in attack.batches(rows):
            batches.append(attack.score(size, only))
            progress(size)
        return _joined(batches)

    # The first half: every pair gets a look, and the most promising get the rest.
    pairs = input_pairs(mechanism.dim, rng)
    look = trials // (2 * len(pairs))
    learning = min(look // 3, max(32, _LEARNING_BYTES // mechanism.report_bytes))
    screened = []
    for pair in pairs:
        attack = Attack(mechanism, pair, rng, seeded=seed is not None)
        attack.learn(learning)
        progress(learning)
        scores = draw(attack, look - learning)
        screened.append((_best_test(pair.name, scores, delta), attack, scores))
    rest = (samples - trials - look * len(pairs)) // _FINALISTS
    finalists = [
        (_best_test(attack.pair.name, _joined([scores, draw(attack, rest)]), delta), attack)
        for _, attack, scores in sorted(screened, key=lambda entry: -entry[0].merit)[:_FINALISTS]
    ]
    test, attack = max(finalists, key=lambda entry: entry[0].merit)

    held_out = draw(attack, trials, test.score)[test.score]
    claim = mechanism.epsilon if mechanism.private else None
    candidates = tuple(candidate for candidate, _, _ in screened)
    return _verdict(test, candidates, held_out, claim, delta, confidence)


def audit_scores(
    pair: str,
    score: str,
    scores: Scores,
    *,
    epsilon: float | None,
    delta: float,
    confidence: float = CONFIDENCE,
) -> Audit:
    """Try to refute (`epsilon`, `delta`) with (2, samples) independent scores of two inputs."""
    first, held_out = np.array_split(scores, 2, axis=1)
    test = _best_test(pair, {score: first}, delta)
    return _verdict(test, (test,), held_out, epsilon, delta, confidence)


def check_request(samples: int, confidence: float, seed: int | None) -> None:
    whole("samples", samples, MIN_SAMPLES, MAX_SAMPLES)
    if not 0.5 <= confidence < 1:
        raise InputError(f"confidence must be at least 0.5 and below 1, not {confidence}.")
    if seed is not None:
        whole("seed", seed, 0, 2**64 - 1)


def _verdict(
    test: Candidate,
    candidates: tuple[Candidate, ...],
    held_out: Scores,
    claim: float | None,
    delta: float,
    confidence: float,
) -> Audit:
    target, trials = test.threshold.target, held_out.shape[1]
    hits, false_hits = (test.threshold.count(held_out[side]) for side in (target, 1 - target))

    def bound(hits: int, false_hits: int) -> float:
        return epsilon_lower_bound(
            hits=hits, false_hits=false_hits, trials=trials, delta=delta, confidence=confidence
        )

    return Audit(
        epsilon_lower=bound(hits, false_hits),
        epsilon_claimed=claim,
        epsilon_ceiling=bound(trials, 0),
        delta=delta,
        confidence=confidence,
        test=test,
        candidates=candidates,
        scores=held_out,
        hits=hits,
        false_hits=false_hits,
    )


def _joined(batches: list[dict[str, Scores]]) -> dict[str, Scores]:
    return {name: np.concatenate([batch[name] for batch in batches], axis=1) for name in batches[0]}


def _best_test(pair: str, scores: dict[str, Scores], delta: float) -> Candidate:
    candidates = []
    for name, (first, second) in scores.items():
        merit, threshold = best_threshold(first, second, delta)
        candidates.append(Candidate(pair, name, threshold, merit))
    return max(candidates, key=lambda candidate: candidate.merit)
