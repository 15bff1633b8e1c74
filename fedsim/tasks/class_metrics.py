"""The metrics that show how a classifier treats each class, from scikit-learn.

With two classes they are those of the positive class. With more, each is the mean over the classes
that the examples have, one against the rest. A metric that the examples leave undefined is None.
"""

import math
from collections.abc import Collection, Sequence

import numpy as np
from numpy import ndarray

NAMES = ("auc", "balanced_accuracy", "average_precision", "recall", "precision", "f1")

_YES = ("1", "1.0", "true", "t", "yes", "y", "positive", "pos")


def positive_class(labels: Sequence[str], y: ndarray) -> int:
    """Of two classes: the one that says yes, or else the rarer, or else the second."""
    said = [index for index, label in enumerate(labels) if label.lower() in _YES]
    return said[0] if len(said) == 1 and "2" not in labels else int(2 * (y == 1).sum() <= len(y))


def measure(
    names: Collection[str], y: ndarray, said: ndarray, odds: ndarray | None, positive: int | None
) -> dict[str, float | None]:
    """`said` is each example's best class, and `odds` (n, classes) rank examples in each class."""
    from sklearn import metrics  # which takes a second

    present = np.unique(y).tolist()
    judged = present if positive is None else [positive]
    shares = metrics.precision_recall_fscore_support
    precision, recall, f1, _ = shares(y, said, labels=judged, average="macro", zero_division=0)
    found = {"precision": precision, "recall": recall, "f1": f1}
    if judged[0] not in present:
        del found["recall"], found["f1"]
    if len(present) > 1:
        found["balanced_accuracy"] = metrics.recall_score(y, said, labels=present, average="macro")
    ranking = {"auc": metrics.roc_auc_score, "average_precision": metrics.average_precision_score}
    if len(present) > 1 and odds is not None and np.isfinite(odds).all():
        for name in ranking.keys() & names:
            found[name] = np.mean([ranking[name](y == each, odds[:, each]) for each in judged])
    return {name: float(found[name]) if name in found else None for name in NAMES if name in names}


def trials(y: ndarray, said: ndarray, positive: int | None) -> dict[str, float]:
    """For each metric, the number of trials of a binomial share that is about as uncertain.

    A mean over classes is as certain as the harmonic mean of their sizes allows. For the AUC the
    smaller class gives an upper bound (Birnbaum and Klose 1957), and for average precision the
    positives count (Boyd, Eng and Page 2013).
    """

    def pooled(among: ndarray, classes: Sequence[int]) -> float:
        return len(classes) ** 2 / sum(1 / max(1, int((among == each).sum())) for each in classes)

    present = np.unique(y).tolist()
    judged = present if positive is None else [positive]
    found = dict.fromkeys(("average_precision", "recall", "f1"), pooled(y, judged))
    found |= {"accuracy": len(y), "balanced_accuracy": pooled(y, present)}
    found["auc"] = found["recall"] if positive is None else min(pooled(y, [c]) for c in (0, 1))
    return found | {"precision": pooled(said, judged)}


def binomial_error(share: float, count: float) -> float:
    """With two more successes and failures (Agresti and Coull 1998), so that it is never zero."""
    middle = (share * count + 2) / (count + 4)
    return math.sqrt(middle * (1 - middle) / (count + 4))
