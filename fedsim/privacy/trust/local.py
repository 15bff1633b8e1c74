"""Nobody is trusted: each report is private by itself, and a user's reports add up."""

from typing import Any, ClassVar

from fedsim.errors import InputError
from fedsim.mechanisms.base import MAX_EPSILON, MIN_EPSILON, Mechanism
from fedsim.privacy.composition import basic_epsilon_per_report, epsilon_at_delta
from fedsim.privacy.ledger import SLACK
from fedsim.privacy.sums import Guarantee, PrivateSum
from fedsim.privacy.terms import Terms


class Local(PrivateSum):
    accountants: ClassVar = {"epochs": "Basic composition of a user's locally private reports"}

    @classmethod
    def check(cls, terms: Terms, mechanism: Mechanism | None) -> None:
        terms.require_users_noise()
        if terms.total_epsilon is not None and mechanism is not None and not mechanism.private:
            raise InputError(
                f"{mechanism.name} adds no noise, and meets no total_epsilon. Drop total_epsilon, "
                "or choose a private mechanism or trust=central."
            )
        if terms.rounds is None:  # the number of reports then follows from no size
            cls.report_guarantee(terms)

    @classmethod
    def report_guarantee(cls, terms: Terms) -> Guarantee:
        if (total := terms.total_epsilon) is None:
            assert terms.epsilon is not None
            return Guarantee(terms.epsilon, terms.delta)
        reports = terms.planned_epochs
        if not MIN_EPSILON <= (share := total / reports) <= MAX_EPSILON:
            cure = "Raise it, or lower epochs." if share < MIN_EPSILON else "Lower it."
            raise InputError(
                f"total_epsilon={total:g} over {reports:,} epochs leaves {share:g} for a report, "
                f"but mechanisms take {MIN_EPSILON:g} to {MAX_EPSILON:g}. {cure}"
            )
        return Guarantee(
            basic_epsilon_per_report(budget=total, reports=reports),
            terms.delta and basic_epsilon_per_report(budget=terms.delta, reports=reports),
        )

    def spent(self, participations: int) -> float | None:
        return participations * self.mechanism.epsilon if self.mechanism.private else None

    def _affordable(self, budget: float) -> float:
        mechanism = self.mechanism
        if not mechanism.private:
            raise InputError(f"{mechanism.name} is not private, and fits no budget. Drop budget.")
        if not budget >= mechanism.epsilon:
            raise InputError(
                f"budget={budget:g} does not cover one report at epsilon={mechanism.epsilon:g}. "
                "Raise budget, or lower epsilon."
            )
        return budget / mechanism.epsilon * SLACK

    def setting(self) -> str:
        mechanism = self.mechanism
        return f"epsilon={mechanism.epsilon:.6g} per report" if mechanism.private else "no noise"

    def guarantee(self, participations: int) -> dict[str, Any]:
        found, mechanism = super().guarantee(participations), self.mechanism
        if not mechanism.private:
            return found
        # A vote on the clip is randomised response, whatever the other reports are.
        alike = self.terms.clip_quantile is None
        return found | {
            "delta_total": participations * mechanism.delta,
            "epsilon_total_local": found["epsilon_total"],
            "epsilon_total_at_delta": epsilon_at_delta(
                epsilon=mechanism.epsilon,
                reports=participations,
                delta=self.terms.delta,
                noise_multiplier=mechanism.noise_multiplier if alike else None,
                report_delta=mechanism.delta,
                rho=mechanism.rho if alike else None,
            ),
        }
