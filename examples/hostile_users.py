"""What hostile users cost, if each sends the worst report that the server still accepts.

    fedsim train mechanism=privunitg hostile=0.05 attack=hostile_users.attack ...

They push against their own mean update, as far as a valid report can. A report under local privacy
is mostly noise, so a valid one may be far longer than an update that a trusted server accepts.
"""

import numpy as np
from trimmed_mean import combine

import fedsim


def attack(mechanism, updates, round_seed):
    """For mechanisms whose report is the vector itself, such as privunitg and clip_only."""
    direction = -updates.mean(axis=0, dtype=float)
    direction /= np.linalg.norm(direction) or 1

    def report(length):
        return np.float32([length * direction]).view(np.uint8)

    valid, refused = 0.0, 1e9
    while refused - valid > 1e-6 * refused:
        middle = (valid + refused) / 2
        valid, refused = (middle, refused) if mechanism.valid(report(middle)) else (valid, middle)
    return report(valid).repeat(len(updates), axis=0)


def main(shares=(0, 0.01, 0.05), seeds=(101, 102, 103), **keys):
    keys = {"experiment": "one_report", "data": "mnist5k", "cohort": 200, **keys}
    # `users` deals the digits at random. In the file's order, all hostile users would hold a 9.
    keys = {"users": 4000, "mechanism": "privunitg", "total_epsilon": 8, **keys}
    cases = [(trust, None) for trust in ("local", "shuffle", "secure", "central")]
    for trust, rule in [*cases, ("local", combine), ("shuffle", combine)]:
        row = []
        for share in shares:
            own = {"trust": trust, "combine": rule, "hostile": share, "progress": False}
            own |= {"attack": attack} if share else {}
            runs = [fedsim.train(**keys, **own, seed=seed) for seed in seeds]
            row.append(f"{np.mean([run.summary['accuracy'] for run in runs]):.1%} with {share:.0%}")
        print(f"{trust:<8} {'trimmed mean' if rule else 'mean':<13}", *row, sep="   ", flush=True)


if __name__ == "__main__":
    main()
