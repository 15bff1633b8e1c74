"""What `make run` shows: the four trust models at one budget, on 5,000 real digits.

They are a part of MNIST, on which the preset was tuned, so its scores here are flattered a little.
"""

import fedsim

TRUSTED = {
    "local": "nobody",
    "shuffle": "a shuffler",
    "secure": "most nodes",
    "central": "a server",
}


def main(trusts=TRUSTED, budget=4):
    print(f"Each of 4,000 users holds one digit, and spends a total epsilon of {budget}.")
    print(f"{'trust':<9}{'relies on':<12}{'accuracy':>8}{'reports a user':>16}{'bytes a user':>14}")
    for trust in trusts:
        found = fedsim.train(
            experiment="head",
            data="mnist5k",
            encoder="scattering",
            trust=trust,
            total_epsilon=budget,
            progress=False,
            out=f"outputs/first_run/{trust}-{budget}",
        ).summary
        cost = f"{found['reports_per_user']:>16,}{found['bytes_per_user']:>14,}"
        print(f"{trust:<9}{TRUSTED[trust]:<12}{found['accuracy']:>8.1%}{cost}", flush=True)


if __name__ == "__main__":
    main()
