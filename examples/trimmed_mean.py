"""The coordinate-wise trimmed mean (Yin et al. 2018), in place of the mean of a round's updates.

    fedsim train combine=trimmed_mean.combine ...

It works on reports that are private already, so it costs no ε. It needs single reports, which
only trust=local and trust=shuffle give the server.
"""

from scipy import stats

import fedsim


def combine(updates, share=0.1):
    """`updates` is (reports, dim). In each coordinate, drop this share at either end."""
    return stats.trim_mean(updates, share, axis=0)


def main(epochs=3):
    keys = {"data": "mnist5k", "model": "linear", "mechanism": "privunitg", "epochs": epochs}
    for name, rule in {"mean": None, "trimmed mean": combine}.items():
        run = fedsim.train(**keys, combine=rule, progress=False)
        print(f"{name}: accuracy {run.summary['accuracy']:.1%}")


if __name__ == "__main__":
    main()
