"""What `make run` shows: accuracy against a user's total ε, on 5,000 real digits.

They are a part of MNIST, on which the preset was tuned, so its scores here are flattered a little.
"""

import fedsim

CASES = [
    ("local", "fastrrsc"),
    ("local", "fastprojunit_corr"),
    ("local", "gaussian"),
    ("shuffle", "fastrrsc"),
    ("central", "clip_only"),
]
BUDGETS = [1, 2, 4, 8]


def main(cases=CASES, budgets=BUDGETS):
    print("Each of 4,000 users holds one digit and reports once. Accuracy at a total epsilon:")
    for trust, mechanism in cases:
        scores = []
        for budget in budgets:
            run = fedsim.train(
                experiment="one_report",
                data="mnist5k",
                cohort=200,
                trust=trust,
                mechanism=mechanism,
                total_epsilon=budget,
                progress=False,
                out=f"outputs/first_run/{trust}-{mechanism}-{budget}",
            )
            scores.append(f"{run.summary['accuracy']:.1%} at {budget}")
        print(f"{trust:<8} {mechanism:<18}", *scores, sep="   ", flush=True)


if __name__ == "__main__":
    main()
